import re
import shutil

import pytest

import sae_bridge as sb

# Chromium's own calls home are not the page's.
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Each drawing is set in the page for a moment, where the browser can measure its text.
CLIPPED = """() => [...document.images].flatMap((image) => {
  const holder = document.body.appendChild(document.createElement("div"));
  const bytes = Uint8Array.from(atob(image.currentSrc.split(",")[1]), (letter) => letter.charCodeAt(0));
  holder.attachShadow({ mode: "open" }).innerHTML = new TextDecoder().decode(bytes);
  const edge = holder.shadowRoot.querySelector("svg").getBoundingClientRect();
  const clipped = [...holder.shadowRoot.querySelectorAll("text")].filter((text) => {
    const { left, right, top, bottom } = text.getBoundingClientRect();
    return Math.max(edge.left - left, right - edge.right, edge.top - top, bottom - edge.bottom) > 2;
  });
  holder.remove();
  return clipped.map((text) => text.textContent);
})"""


@pytest.fixture(scope="module")
def browser(absent):
    from playwright.sync_api import sync_playwright

    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        absent("Chromium is not on the path")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a report offline. No visit may log an error, raise a dialog or ask for another file."""
    troubles, contexts = [], []

    def open_report(folder, width=1200, **options):
        contexts.append(
            browser.new_context(viewport={"width": width, "height": 900}, offline=True, **options)
        )
        page, address = contexts[-1].new_page(), (folder / "report.html").as_uri()
        page.on("console", lambda message: troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith((address, "data:")) or troubles.append(r.url))
        page.goto(address)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert troubles == []


def names_in(page):
    return page.locator(".sheet").first.locator("tbody tr:visible td:first-child").all_text_contents()


def test_the_table_sorts_by_number_with_blanks_last(visit, saved, fit):
    page = visit(saved)
    for heading, column in (("Estimate", "estimate"), ("Direct", "direct")):
        for ascending in (True, False):
            page.get_by_role("button", name=heading, exact=True).first.click()
            assert names_in(page) == list(fit.table.sort_values(column, ascending=ascending)["area"])


def test_search_ignores_case_and_accents_and_paper_has_every_row(visit, saved):
    page = visit(saved)
    page.get_by_role("searchbox").fill("BOLD]n")
    assert names_in(page) == ["[bold]Ñ"]
    page.emulate_media(media="print")
    assert len(names_in(page)) == 8


def test_hover_gives_each_area_its_own_values_as_text(visit, saved, fit):
    page = visit(saved)
    shapes, tip = page.locator(".map").first.locator(".areas use"), page.locator("#tip")
    for place, row in enumerate(fit.table.itertuples()):
        shapes.nth(place).scroll_into_view_if_needed()
        shapes.nth(place).hover()
        assert tip.locator("b").inner_text() == row.area
        assert f"{row.estimate:.1f} ({row.lower:.1f} to {row.upper:.1f})" in tip.inner_text()
    shapes.last.hover()
    assert "not in the data" in tip.inner_text()
    page.locator("h1").hover()
    assert not tip.is_visible()
    assert (page.locator("script").count(), page.locator("img[src=x]").count()) == (1, 0)


def test_unreliable_and_unsampled_areas_are_marked(visit, saved):
    marks = visit(saved).locator(".map").first.locator(".marks use")
    fills = {mark.get_attribute("href"): mark.get_attribute("fill") for mark in marks.all()}
    assert fills.keys() == {"#a1", "#a7"}
    assert "unreliable" in fills["#a1"]
    assert "unsampled" in fills["#a7"]


def test_on_a_phone_a_tap_gives_values_and_the_panels_zoom_together(visit, saved):
    page = visit(saved, width=360, has_touch=True)
    page.locator(".areas use").nth(2).tap()
    assert page.locator("#tip b").inner_text() == "$x$"
    page.get_by_role("button", name="Zoom in").first.tap()
    views = [
        panel.get_attribute("viewBox").split()
        for panel in page.locator("#topic-1 .maps").first.locator(".map").all()
    ]
    assert [view[2] for view in views] == ["2000", "2000"]


def test_pakistan_is_under_3_mb_and_fits_a_phone(visit, shared, tmp_path):
    path = shared / "data" / "boundaries" / "pakistan.gpkg"
    country = sb.simulate_country(districts=160)
    names = dict(zip(country.areas["area"], sb.read_boundaries(path)["district_name"], strict=True))
    rates = sb.mortality(country.births, ["nmr", "imr", "u5mr"], method=["s2-direct", "direct"])
    rates.save(tmp_path, map=path, map_names=names)
    assert (tmp_path / "report.html").stat().st_size < 3_000_000
    page = visit(tmp_path, width=360)
    assert page.locator(".map").first.locator(".areas use").count() == 160


def check_layout(visit, folder, title):
    for width in (360, 1200):
        page = visit(folder, width=width)
        assert page.title() == page.locator("h1").inner_text() == title
        assert page.evaluate(CLIPPED) == []
    assert not [text for text in page.locator("th").all_text_contents() if re.fullmatch(r"[a-z]+_\w+", text)]
    page.evaluate("document.querySelectorAll('main, footer').forEach((part) => part.remove())")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1


def test_every_kind_fits_a_phone_and_its_summary_one_page(visit, each_kind, title):
    check_layout(visit, each_kind[1], title)


def test_a_summary_with_a_map_and_long_names_fits_one_page(visit, country, title, tmp_path):
    names = {name: f"{name} Metropolitan Municipality" for name in country.map["area"]}
    births = sb.read_births(country.save(tmp_path)["newer"], area="sdist", rename=names)
    rates = sb.mortality(births, ["nmr", "imr", "u5mr"])
    rates.save(tmp_path, title=title, map=country.map.replace({"area": names}))
    check_layout(visit, tmp_path, title)
