// A click on a title sorts the table by that column, and a second click reverses it. Empty cells stay last.
const table = document.getElementById("patients");
const titles = [...table.tHead.rows[0].cells];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

function sortBy(column, sign) {
  remember({ column, sign });
  titles.forEach((title, n) => { title.ariaSort = n !== column ? null : sign > 0 ? "ascending" : "descending"; });
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const [a, b] = [first.cells[column], second.cells[column]];
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
    return sign * ("value" in a.dataset ? a.dataset.value - b.dataset.value : byName(a.textContent, b.textContent));
  });
  table.tBodies[0].append(...rows);
}

titles.forEach((title, column) => title.addEventListener("click", () => sortBy(column, title.ariaSort === "ascending" ? -1 : 1)));
if (recall().column in titles) sortBy(recall().column, recall().sign);
