"""The import-linter contract that keeps each subpackage behind its `__init__`."""

from importlinter import Contract, ContractCheck, output


def subpackage(module):
    return module.split(".")[1:2]


class ThroughInit(Contract):
    """No module imports from inside another subpackage."""

    def check(self, graph, verbose):
        past_init = sorted(
            (importer, imported)
            for imported in graph.modules
            if imported.count(".") > 1
            for importer in graph.find_modules_that_directly_import(imported)
            if subpackage(importer) != subpackage(imported)
        )
        return ContractCheck(kept=not past_init, metadata={"imports": past_init})

    def render_broken_contract(self, check):
        for importer, imported in check.metadata["imports"]:
            output.print_error(f"{importer} reaches past an __init__ to {imported}")
