// Sorts a table by the column whose header is pressed. Missing values stay last both ways.
for (const table of document.querySelectorAll("table.sortable")) {
  const headers = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator("en", { numeric: true });

  const compare = (first, second, sense) => {
    if (!("value" in first.dataset)) {
      return sense * collator.compare(first.textContent, second.textContent);
    }
    const [a, b] = [Number(first.dataset.value), Number(second.dataset.value)];
    return Number.isNaN(a) - Number.isNaN(b) || sense * (a - b) || 0;
  };

  const sort = (column, sense) => {
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    headers[column].setAttribute("aria-sort", sense > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows];
    rows.sort((a, b) => compare(a.cells[column], b.cells[column], sense));
    table.tBodies[0].append(...rows);
  };

  const name = table.parentElement.getAttribute("aria-label");
  headers.forEach((header, column) => {
    const button = document.createElement("button");
    button.append(...header.childNodes);
    header.append(button);
    header.addEventListener("click", () => {
      const sense = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      sort(column, sense);
      remembered.set(name, [column, sense]);
    });
  });
  const earlier = remembered.get(name);
  if (headers[earlier?.[0]]) sort(...earlier);
}
