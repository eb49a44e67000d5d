"use strict";

const all = (root, selector) => [...root.querySelectorAll(selector)];
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

function sortAndSearch(sheet) {
  const body = sheet.querySelector("tbody");
  const rows = [...body.rows];
  const words = new Intl.Collator(undefined, { numeric: true });
  for (const button of all(sheet, "th button")) {
    const heading = button.parentElement;
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of all(sheet, "th")) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort((one, other) => {
        const [a, b] = [one.cells[heading.cellIndex], other.cells[heading.cellIndex]];
        // Blanks go last in both directions.
        if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
        return sign * ("n" in a.dataset ? a.dataset.n - b.dataset.n : words.compare(a.textContent, b.textContent));
      });
      body.append(...rows);
    });
  }
  sheet.querySelector("input")?.addEventListener("input", ({ target }) => {
    const wanted = folded(target.value.trim());
    for (const row of rows) row.hidden = ![...row.cells].some((cell) => folded(cell.textContent).includes(wanted));
    const shown = rows.filter((row) => !row.hidden).length;
    sheet.querySelector("output").textContent = wanted ? `${shown} of ${rows.length} rows` : "";
  });
}

function valuesOnHover(figure) {
  const tip = document.getElementById("tip");
  const point = (event) => {
    const area = event.type === "pointerleave" ? null : event.target.closest("[data-tip]");
    const outline = area?.getAttribute("href");
    for (const ring of all(figure, ".pointed")) ring.setAttribute("href", outline ?? "#none");
    tip.hidden = !area;
    if (!area) return;
    tip.firstChild.textContent = document.querySelector(outline).dataset.name;
    tip.lastChild.textContent = area.dataset.tip;
    const above = event.clientY - tip.offsetHeight - 14;
    const left = Math.min(event.clientX + 12, document.documentElement.clientWidth - tip.offsetWidth - 6);
    tip.style.left = `${Math.max(left, 0)}px`;
    tip.style.top = `${above > 0 ? above : event.clientY + 20}px`;
  };
  figure.addEventListener("pointermove", point);
  figure.addEventListener("pointerdown", point);
  // A finger leaves as soon as it lifts, and its tip must stay to be read.
  figure.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(event));
  addEventListener("scroll", () => (tip.hidden = true), { passive: true });
}

function panAndZoom(figure) {
  const maps = all(figure, ".map");
  const { width, height } = maps[0].viewBox.baseVal;
  const view = { x: width / 2, y: height / 2, zoom: 1 };
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  const move = () => {
    const [w, h] = [width / view.zoom, height / view.zoom];
    view.x = within(view.x, w / 2, width - w / 2);
    view.y = within(view.y, h / 2, height - h / 2);
    for (const map of maps) map.setAttribute("viewBox", `${view.x - w / 2} ${view.y - h / 2} ${w} ${h}`);
  };
  const zoom = (factor) => {
    view.zoom = within(view.zoom * factor, 1, 16);
    figure.classList.toggle("zoomed", view.zoom > 1);
    figure.style.setProperty("--zoom", view.zoom);
    for (const pattern of all(figure, "pattern")) pattern.setAttribute("patternTransform", `scale(${1 / view.zoom})`);
    for (const name of all(figure, ".names text")) {
      name.setAttribute("display", name.dataset.zoom <= view.zoom ? "inline" : "none");
    }
    move();
  };
  for (const button of all(figure, ".zoom button")) button.addEventListener("click", () => zoom(button.dataset.factor));
  for (const map of maps) {
    const under = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    let held = null;
    map.addEventListener("pointerdown", (event) => (held = under(event)));
    map.addEventListener("pointermove", (event) => {
      if (!event.buttons) held = null;
      if (!held) return;
      const now = under(event);
      view.x += held.x - now.x;
      view.y += held.y - now.y;
      move();
    });
    map.addEventListener("dblclick", (event) => {
      ({ x: view.x, y: view.y } = under(event));
      zoom(2);
    });
  }
}

all(document, ".sheet").forEach(sortAndSearch);
all(document, ".maps").forEach(valuesOnHover);
all(document, ".maps").forEach(panAndZoom);
