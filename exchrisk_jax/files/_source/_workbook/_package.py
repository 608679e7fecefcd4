"""The zip archive that holds the parts of an xlsx, xlsb or ods workbook."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from exchrisk_jax.files._source._bytes import MAX_BYTES

# XML takes about five times the room of the same table as CSV.
MAX_PART_BYTES = 5 * MAX_BYTES
_CHUNK = 1 << 15


def local(tag: str) -> str:
    """A name without its namespace, which differs between strict and transitional files."""
    return tag.rpartition("}")[2]


class Package:
    """Parts by name, in any letter case and with either kind of slash."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        self.parts = {
            each.filename.replace("\\", "/").lstrip("/").lower(): each
            for each in self._archive.infolist()
        }

    def open(self, part: str) -> IO[bytes]:
        if (entry := self.parts.get(part.lower())) is None:
            raise ValueError(f"it has no part {part}")
        if entry.file_size > MAX_PART_BYTES:
            raise ValueError(f"unpacked, it is past the limit of {MAX_PART_BYTES // 10**6:,} MB")
        return self._archive.open(entry)

    def growing(self, part: str) -> Iterator[tuple[Element, bool]]:
        """A part's XML tree as it is parsed, and whether it is complete.

        Until then, only the last child of each element may be unfinished. The caller removes what
        it has used, so that a large sheet is never in memory whole.
        """
        builder = ElementTree.TreeBuilder()
        holder = builder.start("holder", {})
        parser = ElementTree.XMLParser(target=builder)
        with self.open(part) as file:
            while chunk := file.read(_CHUNK):
                if not len(holder) and b"<!ENTITY" in chunk.replace(b"\0", b""):
                    raise ValueError("its XML declares entities")
                parser.feed(chunk)
                if len(holder):
                    yield holder[0], False
        parser.close()
        yield holder[0], True

    def xml(self, part: str) -> Element:
        return next(root for root, complete in self.growing(part) if complete)

    def related(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to, by its id."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self.xml(posixpath.join(folder, "_rels", f"{name}.rels")):
            target = posixpath.join("/", folder, link.get("Target", "").replace("\\", "/"))
            kind = link.get("Type", "").rpartition("/")[2]
            links[link.get("Id", "")] = kind, posixpath.normpath(target).lstrip("/")
        return links
