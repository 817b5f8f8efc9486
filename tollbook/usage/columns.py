"""Which column of a file holds which field, by its layout and by what the user said."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from tollbook.catalog import units
from tollbook.catalog.faults import closest, quoted
from tollbook.errors import TollbookError
from tollbook.usage import layouts, tools
from tollbook.usage.kinds import COUNT, KINDS, PRICED, SPELLINGS
from tollbook.usage.layouts import FIELDS, OWN, Layout
from tollbook.usage.tables import bare

IGNORE = "ignore"
REQUIRED = ("timestamp", "organization", "provider", "model")
DOCUMENTED = FIELDS | {name: kind.column for name, kind in KINDS.items()}

_FIELD_NAMES = (
    {bare(name): "organization" for name in layouts.ORGANIZATION.split()}
    | {bare(name): "timestamp" for name in ("date", "time")}
    | SPELLINGS
    | {bare(name): key for key, column in DOCUMENTED.items() for name in (key, column)}
    | {IGNORE: IGNORE}
)
_KNOWN = SPELLINGS.keys() | {
    bare(name.partition(".")[0])
    for layout in (OWN, *layouts.EXPORTS)
    for names in (*layout.columns.values(), *layout.signs)
    for name in names.split()
}
# Beside a list of rows, these are the sums of the rows or the id of the answer that holds them.
_OF_ONE_ROW = {*KINDS, "requests", "id"}
_UNSHARED = SPELLINGS.keys() | {
    bare(name)
    for layout in (OWN, *layouts.EXPORTS)
    for target in _OF_ONE_ROW
    for name in layout.columns.get(target, "").split()
}
# Two of these for one field are refused: neither is a lesser choice.
_EQUAL_QUANTITIES = (
    "inputTokens promptTokens outputTokens completionTokens cachedInputTokens cachedTokens "
    "cacheReadTokens cacheReadInputTokens cacheWriteTokens cacheCreationInputTokens "
    "computeSeconds audioSeconds characters"
)
_EQUALS = {bare(name) for name in f"{layouts.ORGANIZATION} {_EQUAL_QUANTITIES}".split()}
# Not read as they stand: in a log, `input` may be the prompt and `compute` may be milliseconds.
_SHORTHAND = {
    short: name
    for name, shorts in {
        "input": "input",
        "output": "output",
        "compute": "compute computems computetime",
        "cached_input": "cachedinput",
        "cache_write": "cachewrite",
        "audio": "audio audiominutes",
        "characters": "chars",
    }.items()
    for short in shorts.split()
}
_SPELL_CHECKED = (*REQUIRED, *(kind.name for kind in PRICED), "features", "status")
_VARIANTS = set(map(bare, layouts.VARIANTS.split()))
_IN_BLOCKS = {*_VARIANTS, "unit"}  # Langfuse's counts may be of characters or seconds
_POSSIBLE_VARIANTS = set(map(bare, layouts.POSSIBLE_VARIANTS.split()))
_TIERS = set(map(bare, layouts.TIERS.split())) - {"speed"}  # which is too common a word
_MOST_LISTED = 30


@dataclass(frozen=True)
class Choices:
    """What `--column` and `--set` said."""

    columns: Mapping[str, str] = field(default_factory=dict)  # a column's name -> its field
    values: Mapping[str, str] = field(default_factory=dict)  # a field -> its value where empty

    @classmethod
    def parse(cls, columns: Iterable[str] = (), values: Iterable[str] = ()) -> "Choices":
        mapped: dict[str, str] = {}
        for text in columns:
            name, _, target = (part.strip() for part in text.rpartition("="))
            if not name or not target:
                raise TollbookError(f"--column {quoted(text)}: write NAME=FIELD, as in team=org")
            if bare(target) not in _FIELD_NAMES and bare(name) in _FIELD_NAMES:
                raise TollbookError(
                    f"--column {quoted(text)}: the file's column comes first, as in {target}={name}"
                )
            if mapped.setdefault(name, key := _field("--column", target)) != key:
                raise TollbookError(f"--column: {quoted(name)} is given two meanings: keep one")
        filled: dict[str, str] = {}
        for text in values:
            target, _, value = (part.strip() for part in text.partition("="))
            if not value or (key := _field("--set", target)) in (IGNORE, "usage", "id"):
                raise TollbookError(
                    f"--set {quoted(text)}: write FIELD=VALUE, as in provider=openai, for a field "
                    "that can be the same in every row"
                )
            if filled.setdefault(key, value) != value:
                raise TollbookError(f"--set: {target} is given two values: keep one")
        return cls(mapped, filled)

    def score(self, names: Sequence[str]) -> int:
        chosen = {bare(name.partition(".")[0]) for name in self.columns}
        return sum(key in _KNOWN or key in chosen for key in map(bare, names) if key)

    def shared(self, name: str) -> bool:
        """Whether a value beside a list of rows is true of each of them."""
        for written, target in self.columns.items():
            if bare(written) == bare(name):
                return target not in _OF_ONE_ROW and not target.startswith(COUNT)
        return self.score([name]) > 0 and bare(name) not in _UNSHARED


@dataclass(frozen=True)
class Columns:
    """Positions in a row, best first."""

    fields: Mapping[str, Sequence[int]]
    blocks: Sequence[Mapping[int, str]]  # each usage block: position -> the key inside it
    possible_variants: Sequence[int]
    unused: Sequence[int]
    chosen: frozenset[str]  # the names from `--column` that are here


def nested(layout: Layout, choices: Choices) -> dict[str, bool]:
    """The columns that may hold JSON of use, and whether anything else in them is a fault."""
    wanted = [name for names in layout.columns.values() for name in names.split()]
    holders = {bare(n.partition(".")[0]): False for n in (*wanted, *choices.columns) if "." in n}
    bodies = set(map(bare, layout.bodies.split()))  # these may be cut short, or be no JSON at all
    for name in (bare(root.partition(".")[0]) for root in _block_roots(layout, choices)):
        holders[name] = layout is not OWN and name not in bodies
    holders.setdefault("toolusage", False)
    ignored = {bare(name) for name, key in choices.columns.items() if key == IGNORE}
    return {name: strict for name, strict in holders.items() if name not in ignored}


def match(
    names: Sequence[str], layout: Layout, choices: Choices, counts: Iterable[str] = ()
) -> Columns:
    """What the user chose comes first, then usage blocks, the layout's columns and quantities.

    `counts` are those that the rates price: a column may be named for one.
    """
    matcher = _Matcher(names, layout, choices)
    chosen, ignored = matcher.take_chosen()
    blocks = matcher.take_blocks()
    matcher.take_described()
    matcher.take_outcomes()
    matcher.take_quantities()
    matcher.take_counts(counts)
    matcher.take_tools()
    fields = {target: positions for target, positions in matcher.fields.items() if positions}
    free, present = matcher.free, {*fields, *choices.values}
    if layout is OWN:
        quantities = KINDS.keys() if blocks or "usage" in present else ()
        _check_spelling([names[n] for n in free], {*present, *matcher.told, *quantities})
    _check_required(names, layout, choices, present, chosen)

    roots = layout.bodies.split()
    bodies = {n for root in roots for n in _inside(names, root)}
    bodies |= {n for n, key in free.items() if key in map(bare, roots)}
    bodies -= {n for n in bodies if names[n].endswith(tools.NAMES) or ".tool_usage." in names[n]}
    unread = _TIERS - {last_key(names[n]) for n in fields.get("variant", ())}
    possible = [n for n in free if free[n] in _POSSIBLE_VARIANTS or last_key(names[n]) in unread]
    unused = sorted({*free, *ignored} - bodies - set(possible))
    return Columns(fields, blocks, possible, unused, frozenset(chosen))


class _Matcher:
    def __init__(self, names: Sequence[str], layout: Layout, choices: Choices) -> None:
        self._names, self._layout, self._choices = names, layout, choices
        self.fields: dict[str, list[int]] = defaultdict(list)
        self.free = dict(enumerate(map(bare, names)))  # the columns that nothing has taken
        self.told = set(choices.columns.values()) - {"variant"}  # variants add up

    def take_chosen(self) -> tuple[set[str], list[int]]:
        """Gives the names that were found, and the columns to ignore."""
        chosen = set()
        for written, target in self._choices.columns.items():
            found = [n for n, name in enumerate(self._names) if name.strip() == written]
            found = found or self._called(written)
            inside = list(_inside(self._names, written)) if target in (IGNORE, "usage") else []
            if found or inside:
                chosen.add(written)
            self._take(target, found + inside if target == IGNORE else found)
            if target in KINDS and len(self.fields[target]) > 1:
                raise _same(self._names, self.fields[target])
        return chosen, self.fields.pop(IGNORE, [])

    def take_blocks(self) -> list[dict[int, str]]:
        blocks = []
        for root in _block_roots(self._layout, self._choices):
            inner = {n: key for n, key in _inside(self._names, root).items() if n in self.free}
            self._take("variant", [n for n, key in inner.items() if bare(key) in _IN_BLOCKS])
            if counts := {n: key for n, key in inner.items() if self.free.pop(n, None) is not None}:
                blocks.append(counts)
        return blocks

    def take_described(self) -> None:
        for target, spellings in self._layout.columns.items():
            for spelling in spellings.split():
                if len(found := self._called(spelling)) > 1:
                    raise _same(self._names, found)
                for position in found:
                    self._offer(target, position)

    def take_outcomes(self) -> None:
        """In a row of totals, a column such as `failed` is a count, and no outcome."""
        if self._layout is OWN and "status" not in self.told and not self.fields["requests"]:
            found = [n for n, key in self.free.items() if key in layouts.OUTCOMES]
            self._take("status", found)

    def take_quantities(self) -> None:
        for position, key in sorted(self.free.items(), key=lambda entry: entry[1] not in _EQUALS):
            if (kind := SPELLINGS.get(key)) and kind not in self._layout.columns:
                self._offer(kind, position)

    def take_counts(self, counts: Iterable[str]) -> None:
        for name in counts:
            for spelling in (name, f"{name}s", f"{name}es", COUNT + name):
                for position in self._called(spelling):
                    self._offer(COUNT + name, position)

    def take_tools(self) -> None:
        """What an answer counts beside its usage block, for rows with no count of their own."""
        answers = [root.rpartition(".")[0] for root in _block_roots(self._layout, self._choices)]
        for target in tools.COUNTED.keys() - self.told:
            for key in tools.COUNTED[target]:
                for answer in answers:
                    self._take(target, self._called(f"{answer}.{key}"))

    def _offer(self, target: str, position: int) -> None:
        """An export falls back on a second column. Any other file has one for each field."""
        if target in self.told:
            return
        taken = self.fields[target]
        if not taken or self._layout is not OWN or target == "variant":
            self._take(target, [position])
        elif self.free[position] in _EQUALS:
            raise _same(self._names, [*taken, position])

    def _called(self, name: str) -> list[int]:
        return [n for n, key in self.free.items() if key and key == bare(name)]

    def _take(self, target: str, positions: list[int]) -> None:
        self.fields[target] += positions
        for position in positions:
            self.free.pop(position, None)


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(quoted(name.strip()) for name in names[:_MOST_LISTED])
    return f"The columns are {shown}{', ...' if len(names) > _MOST_LISTED else ''}"


def last_key(name: str) -> str:
    """What a column is called inside the JSON that it came from."""
    return bare(name.rpartition(".")[2])


def documented(field: str) -> str:
    return DOCUMENTED.get(field, field)


def _field(flag: str, name: str) -> str:
    if name.startswith(COUNT):
        return COUNT + units.parse_count_name(name.removeprefix(COUNT))
    if key := _FIELD_NAMES.get(bare(name)):
        return key
    known = {column.lower(): column for column in DOCUMENTED.values()}
    usual = ", ".join(DOCUMENTED[key] for key in (*_SPELL_CHECKED, "id", "requests", "usage"))
    guess = closest(name, known)
    advice = (
        f"did you mean {known[guess]}?" if guess else f"the usual ones are {usual}, {COUNT}NAME"
    )
    raise TollbookError(f"{flag}: there is no field {quoted(name)}: {advice}")


def _block_roots(layout: Layout, choices: Choices) -> list[str]:
    chosen = [name for name, target in choices.columns.items() if target == "usage"]
    return chosen or layout.columns.get("usage", "").split()


def _inside(names: Sequence[str], root: str) -> dict[int, str]:
    """The columns that came from the object called `root`, with their keys in it."""
    depth = root.count(".") + 1
    split = {n: name.split(".", depth) for n, name in enumerate(names)}
    return {
        n: parts[depth]
        for n, parts in split.items()
        if len(parts) > depth and bare("".join(parts[:depth])) == bare(root)
    }


def _same(names: Sequence[str], positions: Sequence[int]) -> TollbookError:
    first, second = (quoted(names[n]) for n in sorted(positions)[:2])
    return TollbookError(f"columns {first} and {second} mean the same: keep one")


def _check_spelling(unknown: Iterable[str], present: set[str]) -> None:
    missing = {DOCUMENTED[key].lower(): key for key in _SPELL_CHECKED if key not in present}
    for name in unknown:
        guess = _SHORTHAND.get(bare(name)) or missing.get(closest(bare(name), missing, 0.85) or "")
        if guess and guess in missing.values():
            column = DOCUMENTED[guess]
            raise TollbookError(
                f"unknown column {quoted(name)}: did you mean {column}? Say so with "
                f"--column {quoted(f'{name.strip()}={column}')}, or map it to {IGNORE}"
            )


def _check_required(
    names: Sequence[str], layout: Layout, choices: Choices, present: set[str], chosen: set[str]
) -> None:
    absent = [key for key in (REQUIRED if layout is OWN else ("timestamp",)) if key not in present]
    if not absent:
        return
    for written, target in choices.columns.items():
        if target in absent and written not in chosen:
            raise TollbookError(f"--column: there is no column {quoted(written)}. {listing(names)}")
    first = DOCUMENTED[absent[0]]
    advice = f"Name it with --column NAME={first}, or give one value with --set {first}=VALUE"
    if "provider" in absent:
        advice += f"; --set provider={layouts.AUTO} looks each model up in the rates"
    raise TollbookError(
        f"no {' and no '.join(DOCUMENTED[key] for key in absent)} column: every row needs one. "
        f"{advice}. {listing(names)}"
    )
