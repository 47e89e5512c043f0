"""What is special to the tables of one tracker, logger or data set. Each has one entry."""

from hybridfilt.data.readers.common.table import Header
from hybridfilt.data.readers.tools import animals, benchmarks, microscopy, motion_capture, vehicles
from hybridfilt.data.readers.tools.entry import Tool

TOOLS = (*microscopy.TOOLS, *benchmarks.TOOLS, *animals.TOOLS, *motion_capture.TOOLS, *vehicles.TOOLS)


def recognise(header: Header) -> Tool:
    """The first tool that writes such a header, or an empty entry."""
    keys = {name.key for name in header.parsed}
    for tool in TOOLS:
        if tool.name == header.tool or any(keys.issuperset(signature.split()) for signature in tool.signatures):
            return tool
    return Tool("")
