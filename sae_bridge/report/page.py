"""report.html: one file, which needs no network. Its first page stands alone."""

import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from string import ascii_uppercase
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from sae_bridge import __version__
from sae_bridge.errors import counted, listing
from sae_bridge.notes import noted
from sae_bridge.provenance import InputFile
from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.report import figures as area_figures
from sae_bridge.report import references, style
from sae_bridge.report.layers import Layer, topics
from sae_bridge.report.maps import Atlas, MapRow, first_map, map_rows, svg_path
from sae_bridge.report.run.record import leaves
from sae_bridge.report.story import Block, Picture, Story, Table, findings, story_of
from sae_bridge.report.tables import SIDES, Sheet, all_topics_sheet, area_sheet, plain_sheet
from sae_bridge.result import Result

_TEMPLATES = Environment(
    loader=PackageLoader("sae_bridge.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["svg_path"] = svg_path
_TEMPLATES.globals["sides"] = SIDES
# Topics beyond this many get maps and tables, but no figure of intervals.
_MOST_DRAWN = 6
_MOST_NAMED_FIRST, _FACTS_FIRST = 14, 3


@dataclass(frozen=True)
class _Image:
    """`narrow` is the drawing for a phone. An image that `repeats` a table is not printed."""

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
    atlas: Atlas | None,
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
    story: Story, lead: Layer | None, leads: Sequence[Layer], atlas: Atlas | None
) -> tuple[dict[str, Any], list[Block | Sheet]]:
    """The first page's map or picture and list of areas, and the blocks of the opening that remain."""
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


def _chapter(topic: Sequence[Layer], atlas: Atlas | None, *, told: bool, place: int, of: int) -> _Chapter:
    """`told` says that the first page has this topic's findings already."""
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


def _off_the_map(atlas: Atlas | None) -> str:
    if atlas is None or not (absent := atlas.match.names.left_only):
        return ""
    return f"The map lacks {counted(len(absent), 'area')} of the result: {listing(absent)}. See the notes."


def _ready(block: Block | Sheet) -> _Image | Sheet:
    if isinstance(block, Picture):
        return _image(block)
    return plain_sheet(block) if isinstance(block, Table) else block


def _image(picture: Picture, *, beside: bool = False) -> _Image:
    """A wide and a narrow drawing, or only the narrow one if it stands `beside` a table."""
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


# On A4 and on Letter paper, above a map: the lines of text, and the letters in one.
_LINES, _LETTERS = 22, 92
_MOST_AREAS, _MOST_INDICATORS = 8, 3


class _Row(NamedTuple):
    """Each cell is its text, and the side of the reference on which its interval lies."""

    letter: str
    name: str
    cells: list[tuple[str, int]]


@dataclass(frozen=True)
class Attention:
    title: str
    caption: str
    headings: list[str]
    rows: list[_Row]


def what_fits(title: str, findings: Sequence[str], others: Sequence[str]) -> int:
    """How many findings have room beside the `others` lines. The title and the first are set larger."""
    used = 2 * math.ceil(2 * len(title) / _LETTERS) + sum(math.ceil(len(t) / _LETTERS) for t in others)
    for count, finding in enumerate(findings):
        used += math.ceil(len(finding) * (1 if count else 1.5) / _LETTERS)
        if count and used + count / 3 > _LINES:
            return count
    return len(findings)


def attention(lead: Layer, leads: Sequence[Layer]) -> Attention | None:
    """Where more is worse, the areas clearly above on any indicator; else those clear on either side."""
    known = lead.table["estimate"].dropna().sort_values(ascending=False, kind="stable")
    if known.nunique() < 2 or lead.ordered:
        return None
    shown = [lead, *(other for other in leads if other.topic != lead.topic and _alike(other, lead))]
    shown = shown[:_MOST_INDICATORS]
    sides = pd.concat([layer.side.reindex(known.index) for layer in shown], axis=1)
    above = (sides > 0).sum(axis=1).loc[lambda n: n > 0].sort_values(ascending=False, kind="stable").index
    below = known.index[(sides < 0).any(axis=1) & (not lead.worse_if_high)].difference(above, sort=False)
    room = max(_MOST_AREAS - len(below), _MOST_AREAS // 2)
    names = [*above[:room], *below[::-1][: _MOST_AREAS - len(above[:room])][::-1]]
    nouns, clear = f"{lead.noun}s", len(above) + len(below)
    if names:
        title = f"{nouns.capitalize()} that {'need attention' if lead.worse_if_high else 'stand out'}"
        caption = f"{f'{len(names)} of the {clear:,}' if clear > len(names) else 'Those'} clearly above (▲)"
        caption += f"{' or below (▼)' if len(below) else ''} {lead.reference_name}."
    else:
        names, title, caption = list(known.index[:5]), "The highest estimates", ""
        if not math.isnan(lead.reference):
            caption = f"None is clearly above {lead.reference_name}."
    if len(shown) == 1:
        caption += f" The brackets hold {lead.interval}s."
    elif lead.unit_after:
        caption += f" Rates are{lead.unit_after}."
    texts = [layer.marked(layer.spans() if len(shown) == 1 else layer.estimates()) for layer in shown]
    rows = [
        _Row(letter, name, [(t[name], s) for t, s in zip(texts, sides.loc[name], strict=True)])
        for letter, name in zip(ascii_uppercase, names, strict=False)
    ]
    for mark, words in {
        "unreliable": " † is unreliable.",
        "unsampled": " ‡ is predicted from other areas.",
    }.items():
        caption += words if any(layer.table.loc[names, mark].any() for layer in shown) else ""
    return Attention(
        title,
        caption.strip(),
        [lead.noun.capitalize(), *(x.topic if len(shown) > 1 else x.label for x in shown)],
        rows,
    )


def _alike(one: Layer, other: Layer) -> bool:
    """Whether they differ only in their indicator."""
    same_rows = one.table.index.equals(other.table.index)
    return same_rows and {**one.keys, "indicator": ""} == {**other.keys, "indicator": ""}
