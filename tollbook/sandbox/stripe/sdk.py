"""The types of the installed Stripe SDK, read from its source.

Parsing one file when it is first needed is much quicker than importing the package, and the limits
on length are only in the docstrings.
"""

import ast
import re
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_SCALARS = {"str", "int", "float", "bool", "Decimal"}
_FILES = {"line_item": "invoice_line_item", "invoiceitem": "invoice_item"}
_LONGEST = re.compile(r"(?:Maximum (?:length of )?|up to )(\d+) characters")
_MOST = re.compile(r"up to (\d+) (?:lookup.keys|strings)")


@dataclass
class Type:
    kind: str  # a scalar's name, or: literal, list, map, record, union, null, any
    members: list["Type"] = field(default_factory=list)
    choices: tuple[object, ...] = ()
    fields: dict[str, "Field"] = field(default_factory=dict)
    # whether in the preview -> this record with every field empty, once a response has needed it
    blanks: dict[bool, dict[str, object]] = field(default_factory=dict, compare=False)

    @property
    def nullable(self) -> bool:
        return any(member.kind == "null" for member in self.members)


@dataclass
class Field:
    type: Type
    required: bool
    longest: int | None


@cache
def _root() -> Path:
    spec = find_spec("stripe")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The sandbox needs the stripe package.")
    return Path(spec.origin).parent


@cache
def api_version() -> str:
    return (_root() / "_api_version.py").read_text("utf-8").split('"')[1]


@cache
def params(name: str) -> Type:
    """The parameters of a call named as the SDK's files are: "v2.billing.rate_card_create"."""
    return _first_class(f"params.{name}_params")


@cache
def resource(name: str) -> Type:
    """The fields of the resource whose `object` is `name`."""
    return _first_class(_FILES.get(name, name))


@cache
def _first_class(name: str) -> Type:
    *folders, stem = name.split(".")
    source = _root().joinpath(*folders, f"_{stem}.py").read_text("utf-8")
    classes = _classes(ast.parse(source).body)
    return _record(next(iter(classes.values())), classes)


def _classes(body: list[ast.stmt]) -> dict[str, ast.ClassDef]:
    return {node.name: node for node in body if isinstance(node, ast.ClassDef)}


def _record(definition: ast.ClassDef, scope: dict[str, ast.ClassDef]) -> Type:
    scope = _classes(definition.body) or {k: v for k, v in scope.items() if v is not definition}
    fields = {}
    for node, after in zip(definition.body, [*definition.body[1:], None], strict=True):
        if not isinstance(node, ast.AnnAssign) or node.value is not None:
            continue
        text = ""
        if isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
            text = str(after.value.value)
        limit = _LONGEST.search(text) or _MOST.search(text)
        fields[ast.unparse(node.target)] = Field(
            _type(node.annotation, scope),
            required=not ast.unparse(node.annotation).startswith("NotRequired"),
            longest=int(limit[1]) if limit else None,
        )
    return Type("record", fields=fields)


def _type(node: ast.expr, scope: dict[str, ast.ClassDef]) -> Type:
    match node:
        case ast.Constant(value=str(text)):
            return _type(ast.parse(text, mode="eval").body, scope)
        case ast.Name(id=name) if name in _SCALARS:
            return Type(name)
        case ast.Name(id=name) if name in scope:
            return _record(scope[name], scope)
        case ast.BinOp(left=left, right=right):
            return _union([_type(left, scope), _type(right, scope)])
        case ast.Subscript(value=ast.Name(id=name), slice=inner):
            return _generic(name, inner.elts if isinstance(inner, ast.Tuple) else [inner], scope)
    return Type("any")


def _generic(name: str, arguments: list[ast.expr], scope: dict[str, ast.ClassDef]) -> Type:
    if name == "Literal":
        return Type("literal", choices=tuple(ast.literal_eval(node) for node in arguments))
    members = [_type(node, scope) for node in arguments]
    match name:
        case "NotRequired":
            return members[0]
        case "Optional":
            return _union([*members, Type("null")])
        case "Union":
            return _union(members)
        case "List":
            return Type("list", members)
        case "Dict" | "UntypedStripeObject":
            return Type("map", members[-1:])
    return Type("any")


def _union(types: list[Type]) -> Type:
    members: list[Type] = []
    for each in types:
        members += [
            m for m in (each.members if each.kind == "union" else [each]) if m not in members
        ]
    # The SDK adds `str` to an enum for values that later API versions bring. This version has none.
    if any(member.kind == "literal" and member.choices != ("",) for member in members):
        members = [member for member in members if member.kind != "str"]
    return members[0] if len(members) == 1 else Type("union", members)
