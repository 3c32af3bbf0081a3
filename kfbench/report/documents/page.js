const body = document.querySelector("tbody");
const headings = [...document.querySelectorAll("th")];
const best = body.querySelector(".best");
const frame = body.closest(".scroll");
if (best && best.offsetTop + best.offsetHeight > frame.clientHeight) {
  frame.scrollTop = best.offsetTop - frame.clientHeight / 2;
}
headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = heading.classList.contains("number");
    const key = (row) => (numeric ? row.cells[column].dataset.key : row.cells[column].textContent);
    const rows = [...body.rows].sort((first, second) => {
      const [a, b] = [key(first), key(second)];
      if (a === "" || b === "") return (a === "") - (b === ""); // blanks stay last
      return sign * (numeric ? a - b : a.localeCompare(b, undefined, { numeric: true }));
    });
    body.append(...rows);
  });
});
