"""Stream an XML file's elements, within limits on nesting and with no entities expanded."""

from collections.abc import Iterator
from typing import TextIO
from xml.parsers import expat

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits

_BLOCK_CHARACTERS = 2**13  # small, so that elements are freed before the garbage collector looks at them


# The tag without its namespace prefix, the attributes, the text if there are no children, the parent's tag, the line.
Element = tuple[str, dict[str, str], str, str, int]


def elements(file: TextIO) -> Iterator[Element]:
    """Every element as it ends, so children come before their parent. No tree is built."""
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    stack: list[tuple[str, dict[str, str], int]] = [("", {}, 0)]
    finished: list[Element] = []
    text: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        stack.append((tag.rpartition(":")[2] if ":" in tag else tag, attributes, parser.CurrentLineNumber))
        text.clear()
        if len(stack) > limits.XML_DEPTH:
            limits.check(len(stack) - 1, limits.XML_DEPTH, "levels of XML nesting", "export it again")

    def end(_: str) -> None:
        tag, attributes, line = stack.pop()
        finished.append((tag, attributes, "".join(text), stack[-1][0], line))
        text.clear()

    def doctype(_name: str, _system: str | None, _public: str | None, internal_subset: int) -> None:
        if internal_subset:
            raise InputError("it declares XML entities or defaults, which are not expanded; remove its DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text.append, doctype
    try:
        block = file.read(2**16).lstrip()
        fed = 0
        while data := block.encode():
            parser.Parse(data)
            yield from finished
            finished.clear()
            fed += len(data)
            unparsed = fed - parser.CurrentByteIndex
            limits.check(unparsed, 16 * limits.LINE_CHARACTERS, "bytes in one XML tag", "export it again")
            block = file.read(max(_BLOCK_CHARACTERS, unparsed))
        parser.Parse(b"", True)
        yield from finished
    except expat.ExpatError as error:
        raise InputError(f"its XML is damaged or cut short ({error}); export it again.") from None
