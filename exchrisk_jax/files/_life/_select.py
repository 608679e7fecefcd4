"""Follows a life through a select table and into its ultimate rates."""

from collections.abc import Mapping
from typing import NamedTuple

from exchrisk_jax.files._life._rates import ByAge, Query

# From the last select rate to the first ultimate one, published tables rise by less than this.
_JUMP = 3.0
# A select rate is below the ultimate rate of its age. Misprints may break that in this share.
_MISPRINTS = 0.1

Cells = Mapping[tuple[int, int], float]
"""Select rates by the age of their row and the years since selection, which start at 0."""


class SelectTable(NamedTuple):
    """`select[x, t]` is q[x]+t, the rate t years after selection at age x."""

    select: Cells
    ultimate: ByAge

    @classmethod
    def by_attained_age(cls, cells: Cells, ultimate: ByAge) -> "SelectTable":
        """From rows that hold q[x], q[x-1]+1 and so on, as the UK's tables are printed."""
        return cls({(age - t, t): q for (age, t), q in cells.items()}, ultimate)

    @property
    def period(self) -> int:
        return 1 + max((t for _, t in self.select), default=-1)

    def ultimate_by_issue_age(self) -> "SelectTable":
        """The table in which the ultimate rate beside issue age x is that of x + the period."""
        period = self.period
        return self._replace(ultimate={age + period: q for age, q in self.ultimate.items()})

    def follow(self, query: Query) -> tuple[ByAge, str]:
        """The values for the life that the `query` asks for, and words that say which they are."""
        x = query.selected_at
        own = {x + t: q for (age, t), q in self.select.items() if age == x}
        if x is not None and x in own:
            later = {age: q for age, q in self.ultimate.items() if age >= x}
            return later | own, f", selected at {x}"
        if not self.ultimate:
            if not (ages := sorted(age for age, t in self.select if t == 0)):
                raise query.error("the table has no rates")
            raise query.error(
                f"there are no ultimate rates, and lives are selected at {ages[0]} to {ages[-1]}"
            )
        if x in self.ultimate:
            query.warn(f"no life is selected at age {x}, so the rates are ultimate")
        return self.ultimate, ", ultimate rates"

    def warn_of_jump(self, query: Query, qx: ByAge, *, may_be_by_issue_age: bool) -> None:
        """A jump where the select period ends shows that one part's ages were misread."""
        x, period = query.selected_at, self.period
        hint = "if the ultimate rates are listed by issue age, give `table_ages` issue"
        if x is not None and (x, period - 1) in self.select and {x, x + period} <= set(qx):
            before, after = qx[x + period - 1], qx[x + period]
            if before > 0 and not 1 / _JUMP < after / before < _JUMP:
                query.warn(
                    f"qx jumps from {before:.4g} to {after:.4g} at age {x + period}, where the "
                    "select period ends; "
                    + (hint if may_be_by_issue_age else "`table_ages` says what the rows' ages are")
                )
                return
        if may_be_by_issue_age and self._mostly_jumps():
            query.warn(f"at most ages qx jumps where the select period ends; {hint}")

    def _mostly_jumps(self) -> bool:
        period = self.period
        jumps = [
            self.ultimate[age + period] > _JUMP * q
            for (age, t), q in self.select.items()
            if t == period - 1 and age + period in self.ultimate
        ]
        return 2 * sum(jumps) > len(jumps)


def rows_are_attained(cells: Cells, ultimate: ByAge) -> bool:
    """Whether the rows can be attained ages: then no select rate is above its row's ultimate."""
    last = max((t for _, t in cells), default=0)
    above = [q > ultimate[age] for (age, t), q in cells.items() if t == last and age in ultimate]
    return sum(above) <= _MISPRINTS * len(above)
