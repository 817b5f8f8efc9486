"""Asking until the answer counts: it is unsampled, or it is about one organization alone.

Analytics Engine answers a wide query from a sample, in which a small organization may not show at
all. The narrower the query, the finer the sample.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Sequence
from itertools import groupby

from reporter.rating.parts import Sum
from reporter.sources import analytics
from reporter.sources.analytics import NAME_CHARACTERS, Analytics, Group, Span, literal

# So few organizations are asked for one by one, which takes fewer queries than halving.
FEW = 16


class Survey:
    """The usage of one span, organization by organization."""

    def __init__(
        self,
        source: Analytics,
        span: Span,
        basis: Sequence[Sum],
        known: Callable[[], Awaitable[Collection[str]]],
        *,
        after: str | None = None,
        thorough: bool = False,
        again: bool = False,
    ) -> None:
        """`known` gives the organizations to ask for. If `thorough`, silence proves nothing.

        `again`: there was an earlier answer, which only one about stored rows can replace.
        """
        self._source = source
        self._span = span
        self._basis = basis
        self._known = known
        self._thorough = thorough
        self._again = again
        self.after = after  # every organization up to this one has been answered for

    async def answers(self, names: Sequence[str] | None = None) -> AsyncIterator[list[Group]]:
        """Each list holds all the groups of the organizations that are in it."""
        alone = names is not None and len(names) == 1
        groups: dict[tuple[object, ...], Group] = {}
        after, offset, more = self.after, 0, True
        while more:
            page = await self._source.page(self._span, self._basis, names, after, offset)
            if alone and not offset and await self._varies(page, names):
                break
            offset, more = offset + len(page), len(page) == analytics.PAGE
            # A row that arrives between two pages makes the second repeat the end of the first.
            groups |= {group.key: group for group in page if self._is_left(group.organization)}
            found = list(groups.values())
            silent = not found and offset < analytics.PAGE
            if not alone and (parts := await self._narrower(names, found, silent)):
                for part in parts:
                    async for answer in self.answers(part):
                        yield answer
                return
            unfinished = page[-1].organization if more else None
            answer = [group for group in found if group.organization != unfinished]
            groups = {key: g for key, g in groups.items() if g.organization == unfinished}
            if names and not more:
                self.after = names[-1]
            elif answer:
                self.after = answer[-1].organization
            yield answer

    async def _varies(self, page: list[Group], names: Sequence[str] | None) -> bool:
        """Whether it was drawn by chance. Keeping the largest of such answers would overbill."""
        if not self._again or all(group.sample_interval == 1 for group in page):
            return False
        repeated = await self._source.page(self._span, self._basis, names)
        return [group[:9] for group in repeated] != [group[:9] for group in page]

    def _is_left(self, name: str) -> bool:
        return self.after is None or name > self.after

    async def _narrower(
        self, names: Sequence[str] | None, found: list[Group], silent: bool
    ) -> list[Sequence[str]]:
        """The questions to ask in place of this one. There are none if its answer counts."""
        sampled = {group.organization for group in found if group.sample_interval > 1}
        if not (sampled or (silent and (self._thorough or self._source.sampling))):
            return []
        if names is None:
            names = askable({*await self._known(), *(group.organization for group in found)})
        left = list(filter(self._is_left, names))
        if not sampled:
            return [[name] for name in left] if self._thorough or len(left) <= FEW else []
        if len(sampled) > FEW:
            parts = [left[: len(left) // 2], left[len(left) // 2 :]]
        else:
            runs = groupby(left, key=lambda name: (name,) if name in sampled else None)
            parts = [list(run) for _, run in runs]
        return [fitting for part in parts for fitting in _fitting(part)]


def askable(names: Collection[str]) -> list[str]:
    """In Analytics Engine's order, without a name that is too long for any query."""
    return sorted(name for name in names if len(literal(name)) < NAME_CHARACTERS)


def _fitting(names: Sequence[str]) -> Iterator[Sequence[str]]:
    first = length = 0
    for n, name in enumerate(names):
        length += len(literal(name)) + 1
        if length > NAME_CHARACTERS:
            yield names[first:n]
            first, length = n, len(literal(name)) + 1
    if names:
        yield names[first:]
