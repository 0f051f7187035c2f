"""The Society of Actuaries' tables, as XTbML and as its CSV export."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from ultimo.data.readers.grid import ROW, Grid, key
from ultimo.data.readers.text import decode
from ultimo.schemas.faults import InputError, fault, listed

_AXES = {"age": "age", "duration": "duration", "duation": "duration", "year": "year"}


@dataclass
class Block:
    """One table of a file. A cell is its line, its place on one or two axes, and its text."""

    description: str = ""
    scaling: str = "0"
    axes: list[str] = field(default_factory=list)
    lows: list[str] = field(default_factory=list)
    cells: list[tuple[int, str, str | None, str]] = field(default_factory=list)

    @property
    def keys(self) -> tuple[str, ...]:
        """What the values vary by. An ultimate table may declare a duration and not use it."""
        used = 2 if any(cell[2] is not None for cell in self.cells) else 1
        return tuple(_AXES.get(key(axis), axis) for axis in self.axes[:used])


@dataclass(frozen=True)
class Publication:
    """A file's name for its table, the kind of content that it declares, and its blocks."""

    name: str
    content: str
    blocks: list[Block]


def read_xtbml(data: bytes, path: Path, encoding: str | None) -> Publication:
    """Read the blocks of an XTbML file, with their values as text."""
    root = _parse_xml(data, path, encoding)
    if root.tag != "XTbML":
        rule = f"is XML or HTML with the root <{root.tag}>, not XTbML; save the table as CSV"
        raise InputError(fault(path, rule))
    blocks = []
    for table in root.iterfind("Table"):
        axes = table.findall("MetaData/AxisDef")
        block = Block(
            table.findtext("MetaData/TableDescription", ""),
            table.findtext("MetaData/ScalingFactor", "0"),
            [axis.findtext("AxisName") or axis.get("id", "") for axis in axes],
            [axis.findtext("MinScaleValue", "") for axis in axes],
        )
        for axis in table.iterfind("Values/Axis"):
            block.cells += [_cell(y, y.get("t", ""), None) for y in axis.iterfind("Y")]
            block.cells += [
                _cell(y, axis.get("t", ""), y.get("t", "")) for y in axis.iterfind("Axis/Y")
            ]
        if len(block.cells) < len(table.findall(".//Y")):
            raise InputError(fault(path, "has values on more than two axes, which is not read"))
        blocks.append(block)
    about = (root.findtext(f"ContentClassification/{n}", "") for n in ("TableName", "ContentType"))
    return Publication(next(about).strip(), next(about).strip(), blocks)


def _cell(y: Element, first: str, second: str | None) -> tuple[int, str, str | None, str]:
    return int(y.attrib["line"]), first, second, (y.text or "").strip()


def _parse_xml(data: bytes, path: Path, encoding: str | None) -> Element:
    """Parse XML without entities or namespaces, and note on each element its line."""

    class Builder(TreeBuilder):
        def start(self, tag: str, attributes: dict[str, str], /) -> Element:
            line = str(parser.parser.CurrentLineNumber)
            return super().start(tag.rpartition("}")[2], {**attributes, "line": line})

    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data):
        encoding = encoding or declared[1].decode()
    try:
        text = decode(data, path, encoding).utf8.decode()
    except (LookupError, InputError):
        # Only the descriptions can depend on the encoding, never a value.
        text = data.decode(errors="replace").removeprefix("\ufeff")
    parser: Any = DefusedXMLParser(target=Builder())
    try:
        parser.feed(text.lstrip())
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError(fault(path, "declares XML entities, which are not allowed")) from None
    except ParseError as error:
        raise InputError(fault(path, f"is not well-formed XML: {error}")) from None
    return root


def is_soa_export(grid: Grid) -> bool:
    """Whether a grid is the SOA's CSV export, by its row that starts with Row and Column."""
    return any(key(line[0]) == "rowcolumn" for line in grid.top.values())


def read_soa_export(grid: Grid) -> Publication:
    """Read the blocks of the SOA's CSV export, with their values as text."""
    about: dict[str, str] = {}
    blocks, labels = [Block()], None
    for row, first, *rest in grid.frame.iter_rows():
        name, block, filled = key(first or ""), blocks[-1], [cell for cell in rest if cell]
        if name == "table":
            blocks.append(Block())
            labels = None
        elif labels is not None:
            for label, cell in zip(labels, rest, strict=True):
                if cell:
                    block.cells.append((row, first or "", label, cell))
        elif name == "rowcolumn":
            # A table on one axis has one column, headed 1.
            single = len(filled) <= 1 and (len(block.axes) < 2 or block.lows[1:] != filled)
            labels = [None if single and k == 0 else cell or "?" for k, cell in enumerate(rest)]
        elif name.endswith("axisname"):
            block.axes = filled
        elif name.endswith("minscalevalue"):
            block.lows = filled
        elif name == "scalingfactor":
            block.scaling = "".join(filled)
        elif name == "tabledescription":
            block.description = " ".join(filled)
        else:
            about.setdefault(name, " ".join(filled))
    blocks = [block for block in blocks if block.axes or block.cells]
    return Publication(about.get("tablename", ""), about.get("contenttype", ""), blocks)


def cells_of(
    publication: Publication, number: int | None, path: Path, scaled: bool
) -> pl.DataFrame:
    """One table as text: the block ``number``, the only block, or select and ultimate together."""
    blocks = publication.blocks if number else _with_select_year(publication.blocks)
    if number is not None and number > len(blocks):
        raise InputError(fault(path, f"must be at most {len(blocks)}", "block", number))
    chosen = blocks if number is None else [blocks[number - 1]]
    if not any(cell[3] for block in chosen for cell in block.cells):
        raise InputError(fault(path, "has no values"))
    faults = [_unreadable(block, scaled) for block in chosen]
    if all(faults) or (len(chosen) == 1 and faults[0]):
        raise InputError(fault(path, faults[0] or ""))
    if len(chosen) == 1:
        return _frame(chosen[0], ultimate=False)
    if any(faults) or not _is_select_and_ultimate(blocks):
        described = (
            f"{k} ({cause or block.description.strip()[:150] or ' and '.join(block.keys)})"
            for k, (block, cause) in enumerate(zip(blocks, faults, strict=True), 1)
        )
        rule = f"holds {len(blocks)} tables that are not select and ultimate; set block to one of "
        raise InputError(fault(path, rule + listed(described, 6)))
    frames = [_frame(block, ultimate=block is blocks[-1]) for block in blocks]
    return pl.concat(frames, how="diagonal")


def _with_select_year(blocks: list[Block]) -> list[Block]:
    """A select period of one year may come as two tables by age, told apart in words only."""
    if [block.keys for block in blocks] != [("age",)] * 2 or len(blocks[0].axes) > 1:
        return blocks
    select, ultimate = (block.description.lower() for block in blocks)
    if "select age" in select and "ultimate age" in ultimate and "ultimate age" not in select:
        return [replace(blocks[0], axes=["Age", "Duration"], lows=["", "1"]), blocks[1]]
    return blocks


def _is_select_and_ultimate(blocks: list[Block]) -> bool:
    """Select blocks for distinct ages, and then one block by age."""
    *select, ultimate = blocks
    ages = [age for block in select for age in {cell[1] for cell in block.cells}]
    by_duration = all(
        [_AXES.get(key(axis)) for axis in block.axes] == ["age", "duration"] for block in select
    )
    return by_duration and ultimate.keys == ("age",) and len(ages) == len(set(ages))


def _unreadable(block: Block, scaled: bool) -> str | None:
    """Say why a block cannot be used as a rate table, or return None if it can."""
    keys = block.keys
    places = {name: {str(cell[1 + k]) for cell in block.cells} for k, name in enumerate(keys)}
    whole = {name: sorted(int(p) for p in own if p.isdecimal()) for name, own in places.items()}
    if len(keys) < 1 + any(cell[2] is not None for cell in block.cells):
        return "does not name its axes"
    if others := [name for name in keys if name not in _AXES]:
        return f"has rates by {others[0]}, and only age, policy year and calendar year are read"
    if whole.get("year") and whole["year"][0] < 1500:
        return "has a Year axis without calendar years; rates by year of claim are not read"
    ages = whole.get("age", [])
    if keys == ("age",) and len(ages) > 1 and ages[-1] - ages[0] > 3 * (len(ages) - 1):
        return (
            f"is abridged, with ages {listed(map(str, ages[:3]))} to {ages[-1]}: its values "
            "may cover several years, so give a table by single ages"
        )
    if block.scaling.strip() not in ("", "0", "0.0") and not scaled:
        return f"has the scaling factor {block.scaling}; set unit to say what its values are in"
    return None


def _frame(block: Block, ultimate: bool) -> pl.DataFrame:
    schema = {ROW: pl.UInt32, "first": pl.String, "second": pl.String, "value": pl.String}
    cells = pl.DataFrame(
        [(*cell[:3], cell[3] or None) for cell in block.cells], schema, orient="row"
    )
    keys = dict(zip(block.keys, (pl.col("first"), pl.col("second")), strict=False))
    if not ultimate and len(block.lows) > len(keys) == 1 and block.lows[1] in ("0", "1"):
        keys.setdefault("duration", pl.lit(block.lows[1]))
    return cells.select(ROW, "value", **keys)
