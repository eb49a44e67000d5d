"""report.html: one file, which needs no network."""

import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from sae_bridge import __version__
from sae_bridge.errors import counted, listing
from sae_bridge.notes import noted
from sae_bridge.provenance import InputFile
from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.report import references
from sae_bridge.report.figures import areas as area_figures
from sae_bridge.report.figures import style
from sae_bridge.report.findings import findings
from sae_bridge.report.html.maps import MapRow, first_map, map_rows, svg_path
from sae_bridge.report.html.summary import attention, what_fits
from sae_bridge.report.html.tables import SIDES, Sheet, all_topics_sheet, area_sheet, plain_sheet
from sae_bridge.report.layers import Layer, topics
from sae_bridge.report.run.record import leaves
from sae_bridge.report.story import Block, Picture, Story, Table, story_of
from sae_bridge.result import Result

if TYPE_CHECKING:
    from sae_bridge.report.maps.atlas import Atlas

_TEMPLATES = Environment(
    loader=PackageLoader("sae_bridge.report.html"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["svg_path"] = svg_path
_TEMPLATES.globals["sides"] = SIDES
# Further topics keep their maps and tables, which have the intervals too.
_MOST_DRAWN = 6
_MOST_NAMED_FIRST, _FACTS_FIRST = 14, 3


@dataclass(frozen=True)
class _Image:
    """`narrow` is the drawing for a phone. One that `repeats` a table is left off paper."""

    title: str
    caption: str
    source: str
    narrow: str
    repeats: bool = False


@dataclass(frozen=True)
class _Chapter:
    """All that the page says of one topic."""

    title: str
    findings: Sequence[str]
    maps: Sequence[MapRow]
    blocks: Sequence[_Image | Sheet]


def page(
    result: Result,
    layers: Sequence[Layer],
    atlas: "Atlas | None",
    check: CrossCheck | Exception | None,
    title: str | None = None,
) -> str:
    story, overview = story_of(result), result.overview()
    grouped = topics(layers)[: 1 if story.first_topic_only else None]
    leads = [topic[0] for topic in grouped]
    lead = story.lead or next(iter(leads), None)
    subject = story.title or overview.title
    said = list(dict.fromkeys(story.findings))
    facts = [fact for fact in overview.facts if fact not in said]
    verdict = [check.verdict()] if isinstance(check, CrossCheck) else []
    fitting = what_fits(title or subject, said, [*facts[:_FACTS_FIRST], *verdict, _off_the_map(atlas)])
    first_page, opening = _first_page(story, lead, leads, atlas)
    opening += [all_topics_sheet(leads)] if len(leads) > 1 else []
    shrinkage = [_shrinkage(layer) for layer in leads[:_MOST_DRAWN] if layer.modelled]
    methods = f"{story.methods} The calculations used sae-bridge {__version__}."
    files = {value for _, value in leaves(result.call) if isinstance(value, InputFile)}
    return _TEMPLATES.get_template(
        "report.html"
    ).render(
        title=title or subject,
        subtitle=[part for part in (title and subject, story.when) if part],
        facts=facts[:_FACTS_FIRST],
        more_facts=facts[_FACTS_FIRST:],
        findings=said[:fitting],
        more_findings=said[fitting:],
        **first_page,
        opening=[_ready(block) for block in opening],
        atlas=atlas,
        off_the_map=_off_the_map(atlas),
        chapters=[
            _chapter(topic, atlas, told=topic[0].topic == lead.topic, place=place, of=len(grouped))  # type: ignore[union-attr]
            for place, topic in enumerate(grouped)
        ],
        results=[_ready(block) for block in story.results],
        diagnostics=[_ready(block) for block in (*shrinkage, *story.diagnostics)],
        notes=list(dict.fromkeys([*result.notes, *noted()])),
        check=_verdict(check),
        methods=methods,
        references=references.cited(methods),
        inputs=sorted((file.path.name, file.sha256[:12]) for file in files),
        made=f"Made on {date.today().isoformat()} with sae-bridge {__version__}.",
    )


def _first_page(
    story: Story, lead: Layer | None, leads: Sequence[Layer], atlas: "Atlas | None"
) -> tuple[dict[str, Any], list[Block | Sheet]]:
    """Its map or picture and its list of areas; and what is left of the story's opening."""
    opening: list[Block | Sheet] = list(story.opening)
    listed = mapped = picture = None
    if lead is not None and story.about_areas:
        listed = attention(lead, leads)
        if atlas is not None:
            mapped = first_map(atlas, lead, [row[:2] for row in listed.rows] if listed else [])
    if mapped is None and opening and isinstance(first := opening[0], Picture):
        picture = _image(first, beside=listed is not None)
        del opening[0]
    elif mapped is None and lead is not None and lead.table["estimate"].nunique() > 1:
        draw = partial(area_figures.intervals, lead, _MOST_NAMED_FIRST)
        picture = _image(Picture(lead.title, "", draw), beside=listed is not None)
    return {"attention": listed, "first_map": mapped, "first_picture": picture}, opening


def _chapter(topic: Sequence[Layer], atlas: "Atlas | None", *, told: bool, place: int, of: int) -> _Chapter:
    """The first page has `told` the findings of one topic."""
    lead, drawn = topic[0], place < _MOST_DRAWN
    ranked = [replace(_image(_ranked(lead)), repeats=True)] if drawn and len(lead.table) > 1 else []
    return _Chapter(
        lead.topic,
        [] if told else findings(lead, "estimates"),
        map_rows(atlas, topic, alone=of == 1) if atlas else [],
        [*ranked, area_sheet(topic)],
    )


def _ranked(layer: Layer) -> Picture:
    caption = (
        f"A dot is an estimate, and its line the {layer.interval}. A long line means little information."
    )
    if not math.isnan(layer.reference):
        caption += (
            " An estimate is clearly above or below when its whole interval lies on one side of the dashed "
            "line. Among many, a few may do so by chance."
        )
    return Picture(
        f"{layer.topic}: the {layer.noun}s{'' if layer.ordered else ' in order'}",
        caption,
        partial(area_figures.intervals, layer),
    )


def _shrinkage(layer: Layer) -> Picture:
    caption = f"Each dot is one {layer.noun}. The further it lies from the line, the more the two differ."
    return Picture(f"{layer.title} against {layer.baseline}", caption, partial(area_figures.shrinkage, layer))


def _off_the_map(atlas: "Atlas | None") -> str:
    if atlas is None or not (absent := atlas.match.names.left_only):
        return ""
    return f"The map lacks {counted(len(absent), 'area')} of the result: {listing(absent)}. See the notes."


def _ready(block: Block | Sheet) -> _Image | Sheet:
    if isinstance(block, Picture):
        return _image(block)
    return plain_sheet(block) if isinstance(block, Table) else block


def _image(picture: Picture, *, beside: bool = False) -> _Image:
    """One that stands `beside` a table is narrow on any screen."""
    narrow = _embedded(style.narrow(picture.draw))
    if beside:
        return _Image(picture.title, picture.caption, narrow, "")
    return _Image(picture.title, picture.caption, _embedded(picture.draw()), narrow)


def _embedded(figure: Any) -> str:
    # As an image, a drawing can neither clash with the page's ids nor run anything.
    return f"data:image/svg+xml;base64,{b64encode(style.rendered(figure, 'svg')).decode()}"


def _verdict(check: CrossCheck | Exception | None) -> dict[str, Any] | None:
    if check is None:
        return None
    if isinstance(check, Exception):
        return {
            "agrees": False,
            "verdict": "The check in R could not be run.",
            "notes": [check],
            "tables": [],
        }
    overview = check.overview()
    return {
        "agrees": check.agrees and not check.skipped,
        "verdict": check.verdict(),
        "notes": [*check.notes, *overview.facts[1:]],
        "tables": [plain_sheet(Table(title, rows)) for title, rows in overview.tables.items()],
    }
