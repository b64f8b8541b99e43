"""Reads YAML into a tree of text, from the parser's events: no tag is ever acted on."""

import re
from collections.abc import Iterator

import yaml

from selfheal.errors import InputError
from selfheal.scenario.nodes import MAX_DEPTH, Node

MAX_VALUES = 3_000_000
MAX_ALIASED_VALUES = 100_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "seq", "map")
}


def read_yaml(text: str, source: str, problems: list[str], *, lines: bool = True) -> Node:
    """Adds to `problems` what leaves the rest readable, and raises what does not."""
    builder = _Builder(yaml.parse(text, _LOADER), source, lines, problems)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        raise InputError(f"{builder.place(line)}: {_explain(error, text, line)}") from None
    except (yaml.YAMLError, UnicodeError):
        line = next((i for i, row in enumerate(text.split("\n")) if _has_control_code(row)), 0)
        raise InputError(f"{builder.place(line)}: a character that is not text") from None


def scalar(text: str, place: str) -> Node:
    """An unquoted value."""
    return Node(None if text in _NULLS else text, place)


class _Builder:
    def __init__(
        self, events: Iterator[yaml.Event], source: str, lines: bool, problems: list[str]
    ) -> None:
        self.events, self.source, self.lines, self.problems = events, source, lines, problems
        self.anchors: dict[str, tuple[Node, int]] = {}  # each with its count of values
        self.values = self.aliased = 0

    def place(self, line: int) -> str:
        return f"{self.source}, line {line + 1}" if self.lines else self.source

    def place_of(self, event: yaml.Event) -> str:
        return self.place(event.start_mark.line if event.start_mark else 0)

    def document(self) -> Node:
        root = Node(None, self.source)
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self.node(next(self.events), 0)
                if root.value is None:
                    root = Node(node.value, self.source)
                elif node.value is not None:
                    raise InputError(f"{node.place}: a second document; a file holds one scenario")
        return root

    def node(self, event: yaml.Event, depth: int) -> Node:
        place, before = self.place_of(event), self.values
        self.values += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{place}: nested more than {MAX_DEPTH} deep")
        if self.values > MAX_VALUES:
            raise InputError(f"{place}: more than {MAX_VALUES:,} values")
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event.anchor or "", place)
        if (tag := getattr(event, "tag", None)) not in _PLAIN_TAGS:
            raise InputError(f"{place}: the tag '{tag}' means nothing here; quote it if it is text")
        if isinstance(event, yaml.ScalarEvent):
            node = Node(event.value, place) if event.style else scalar(event.value, place)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node([self.node(item, depth + 1) for item in self.contents()], place)
        else:
            node = Node(self.mapping(depth + 1), place)
        if anchor := getattr(event, "anchor", None):
            self.anchors[anchor] = node, self.values - before
        return node

    def contents(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int) -> dict[str, Node]:
        inherited: dict[str, Node] = {}
        entries: dict[str, Node] = {}
        for event in self.contents():
            key, node = self.node(event, depth), self.node(next(self.events), depth)
            if not isinstance(key.value, str):
                self.problems.append(f"{key.place}: a key must be a word")
            elif key.value == "<<" and all(isinstance(n.value, dict) for n in node.items()):
                for parent in node.items():
                    assert isinstance(parent.value, dict)
                    inherited = parent.value | inherited
            elif key.value in entries:
                first = entries[key.value].place.removeprefix(f"{self.source}, ")
                self.problems.append(f"{key.place}: '{key.value}' is given twice (also {first})")
            else:
                entries[key.value] = Node(node.value, key.place)
        return inherited | entries

    def alias(self, anchor: str, place: str) -> Node:
        if anchor not in self.anchors:
            raise InputError(f"{place}: no anchor '&{anchor}' is complete before this alias")
        node, size = self.anchors[anchor]
        self.values += size - 1
        self.aliased += size
        if self.aliased > MAX_ALIASED_VALUES:
            raise InputError(f"{place}: aliases repeat more than {MAX_ALIASED_VALUES:,} values")
        return node


def _explain(error: yaml.MarkedYAMLError, text: str, line: int) -> str:
    rows = text.split("\n")[: line + 1]
    if re.match(r" *\t", rows[-1]):
        return "not valid YAML: indent with spaces, not tabs"
    if any(re.search(r"(^ *|[:-])\xa0", row) for row in rows):
        return "not valid YAML: a no-break space, here or above, stands for an ordinary one"
    start = error.context_mark.line if error.context_mark else line
    context = f" ({error.context} that starts on line {start + 1})" if start != line else ""
    return f"not valid YAML: {error.problem}{context}"


def _has_control_code(row: str) -> bool:
    return not "".join(row.split()).isprintable()
