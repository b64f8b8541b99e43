"""Checks a tree of text against the settings' models, and gives the place of each problem."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from selfheal.errors import did_you_mean
from selfheal.scenario.tree import Node

ModelT = TypeVar("ModelT", bound=BaseModel)
Keys = tuple[str | int, ...]

_CAUSES = {
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "string_type": "must be one name or word",
    "model_type": "must be a mapping of keys to values",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "less_than": "must be below {lt:g}",
}


def validate(
    model: type[ModelT], root: Node, problems: list[str], others: Collection[str] = ()
) -> ModelT | None:
    """The model, or None if it has problems. `others` are keys that were read elsewhere."""
    unknown: list[tuple[Keys, str]] = []
    data = _shaped(root, model, (), unknown)
    for keys, place in unknown:
        hint = _suggestion(model, keys, others)
        problems.append(f"{place}: unknown setting '{_dotted(keys)}'{hint}")
    try:
        valid = model.model_validate(data)
    except ValidationError as error:
        problems += _problems(root, error)
        return None
    return None if unknown else valid


def _shaped(node: Node, kind: object, keys: Keys, unknown: list[tuple[Keys, str]]) -> object:
    """Plain data for a field of type `kind`, less the keys that it does not have."""
    value = node.value
    if get_origin(kind) is tuple:
        item_kind = get_args(kind)[0]
        return [_shaped(n, item_kind, (*keys, i), unknown) for i, n in enumerate(node.items())]
    if (fields := _fields(kind)) and isinstance(value, dict | None):
        entries = (value or {}).items()
        unknown += [((*keys, key), entry.place) for key, entry in entries if key not in fields]
        return {k: _shaped(n, fields[k], (*keys, k), unknown) for k, n in entries if k in fields}
    if isinstance(value, list) and keys[-1:] == ("phases",):
        return [item.value for item in value]
    if isinstance(value, str) and int in (kind, *get_args(kind)):
        return _whole(value)
    return value


def _whole(text: str) -> object:
    """Reads 1e3, which pydantic takes for a float but not for an integer."""
    try:
        return int(float(text)) if "e" in text.lower() and float(text).is_integer() else text
    except ValueError:
        return text


@cache
def _fields(kind: object) -> dict[str, object]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    return {}


def _known_keys(kind: object, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name, inner in _fields(get_args(kind)[0] if get_origin(kind) is tuple else kind).items():
        yield (*keys, name)
        yield from _known_keys(inner, (*keys, name))


def _suggestion(model: type[BaseModel], keys: Keys, others: Collection[str]) -> str:
    """The same word in another section, or a close one in this section, or in any."""
    *section, typed = (key for key in keys if isinstance(key, str))
    word = typed.lower().replace("-", "_")
    known = [*_known_keys(model), *((key,) for key in others)]
    beside = [path[-1] for path in known if list(path[:-1]) == section]
    if any(isinstance(key, int) for key in keys):
        return did_you_mean(word, beside) or f" (known: {', '.join(beside)})"
    if ".".join([*section, word]) in map(".".join, known) and "." in word:
        return f" (write it as {word.replace('.', ': {', 1)}: ...}})"
    elsewhere = [path for path in known if path[-1] == word and path[0] != "faults"]
    if elsewhere and word not in beside:
        return " (did you mean " + " or ".join(f"'{'.'.join(p)}'" for p in elsewhere) + "?)"
    prefix = "".join(f"{name}." for name in section)
    if hint := did_you_mean(word, beside):
        return hint.replace("'", f"'{prefix}", 1)
    for path in known:
        if len(path) == 2 and path[-1] in (f"{word}_s", f"{word}_pu"):
            return f" (did you mean '{'.'.join(path)}'?)"
    return f" (known: {', '.join(beside)})"


def _problems(root: Node, error: ValidationError) -> list[str]:
    causes: dict[tuple[str, str], list[str]] = {}  # a union fails once for each of its members
    for detail in error.errors():
        node, keys = _locate(root, detail["loc"])
        subject = f"{node.place}: {_dotted(keys)}" if keys else f"{node.place}:"
        if detail["type"] == "missing":
            causes[f"{subject} needs '{detail['loc'][-1]}'", ""] = []
        elif detail["type"] == "value_error":
            causes[f"{subject.removesuffix(':')}: {detail['ctx']['error']}", ""] = []
        else:
            demand = _CAUSES.get(detail["type"], "").format(**detail.get("ctx", {}))
            demand = demand or detail["msg"].replace("Input should", "must")
            causes.setdefault((f"{subject} ", f", not {_shown(node)}"), []).append(demand)
    return [
        start + " or ".join(middle).replace(" or must be", " or") + end
        for (start, end), middle in causes.items()
    ]


def _locate(root: Node, loc: Keys) -> tuple[Node, Keys]:
    """The deepest node on pydantic's path, and the keys that lead to it."""
    node = root
    for depth, key in enumerate(loc):
        inner = node.items()[key] if isinstance(key, int) else node.get(key)
        if inner is None:
            return node, loc[:depth]
        node = inner
    return node, loc


def _shown(node: Node) -> str:
    if isinstance(node.value, str):
        return f"'{node.value[:60]}'"
    if node.value is None:
        return "empty"
    return "a list" if isinstance(node.value, list) else "a mapping"


def _dotted(keys: Keys) -> str:
    return ".".join(map(str, keys))
