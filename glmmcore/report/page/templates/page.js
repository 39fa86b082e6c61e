// What the page does in a browser: it sorts and searches tables, enlarges and saves figures, and copies text.
// The page is complete without this script.

function create(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// Adds a row of buttons under an element. Printing hides that row.
function addTools(element, ...tools) {
  const row = create("div", {className: "tools"});
  row.append(...tools);
  element.after(row);
}

// Sorting

function makeSortable(table) {
  const heads = [...table.tHead.rows[0].cells];
  heads.forEach((head, column) => {
    const button = create("button");
    button.append(...head.childNodes);
    head.append(button);
    button.onclick = () => {
      const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      heads.forEach(other => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      sortRows(table.tBodies[0], column, sign);
    };
  });
}

// A column sorts by its cells' data-value if any of them has one, and otherwise by their text.
function sortRows(body, column, sign) {
  const rows = [...body.rows];
  const hasValues = rows.some(row => row.cells[column]?.hasAttribute("data-value"));
  const compare = hasValues ? byValue : byText;
  body.append(...rows.sort((a, b) => compare(a.cells[column], b.cells[column], sign)));
}

function byText(a, b, sign) {
  const [x, y] = [a, b].map(cell => cell?.textContent.trim() ?? "");
  return sign * x.localeCompare(y, "en", {numeric: true});
}

function byValue(a, b, sign) {
  const [x, y] = [a, b].map(cell => parseFloat(cell?.dataset.value?.replace("inf", "Infinity")));
  // Missing values go last in either direction.
  return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * ((x > y) - (x < y));
}

// Searching

function makeSearchable(table) {
  const box = create("input", {type: "search", placeholder: "Search", ariaLabel: "Search the table"});
  // Unlike the box, this line stays on paper, so that a filtered table is never mistaken for the whole.
  const status = create("p", {className: "filtered", role: "status"});
  (table.closest(".scroll") ?? table).before(box, status);
  box.oninput = () => {
    const query = box.value.trim();
    const patterns = searchPatterns(query);
    const rows = [...table.tBodies[0].rows];
    for (const row of rows) {
      const text = simplified([...row.cells].map(cell => cell.textContent).join(" "));
      row.hidden = !patterns.every(pattern => pattern.test(text));
    }
    const shown = rows.filter(row => !row.hidden).length;
    const opening = shown ? "Filtered by" : "No row matches";
    status.textContent = query && `${opening} “${query}”: showing ${shown} of ${rows.length} rows.`;
  };
}

// Text without case, accents or underscores, and with one kind of dash.
function simplified(text) {
  return text.normalize("NFKD").toLowerCase().replace(/\p{M}/gu, "").replace(/[\p{Pd}−]/gu, "-").replaceAll("_", " ");
}

// A pattern for each word of the query, which matches at the start of a word: "B" does not find "PBMC".
function searchPatterns(query) {
  const words = simplified(query).split(/\s+/).filter(Boolean);
  return words.map(word => {
    const start = /^[\p{Ll}\d]/u.test(word) ? "(?<![\\p{Ll}\\d])" : "";
    const literal = word.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
    let end = "";
    if (/\p{Ll}\d+$/u.test(word)) end = "(?!\\d)"; // "CD4" is not the start of "CD45"
    if (/^\p{Ll}$/u.test(word) && words.length > 1) end = "(?!\\p{Ll})"; // nor "B cells" of "basal cells"
    return new RegExp(start + literal + end, "u");
  });
}

// Figures

const enlarged = document.getElementById("enlarged");
enlarged.onclick = () => enlarged.close();

function addFigureTools(picture) {
  const description = picture.alt ?? picture.querySelector("title")?.textContent ?? "";
  const button = (label, action) => create("button", {
    textContent: label,
    ariaLabel: `${label}: ${description}`,
    onclick: () => action(picture),
  });
  picture.classList.add("enlargeable");
  picture.onclick = () => enlarge(picture);
  addTools(picture, button("Enlarge", enlarge), button("Save", save));
}

function enlarge(picture) {
  const copy = picture.cloneNode(true);
  const width = Math.max(2 * picture.getBoundingClientRect().width, picture.getAttribute("width"));
  copy.style.width = `${width}px`;
  enlarged.lastElementChild.replaceChildren(copy);
  enlarged.showModal();
  enlarged.scrollTo(0, 0);
}

function save(picture) {
  const source = picture.src ?? `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(picture))}`;
  create("a", {href: source, download: picture.dataset.file ?? "figure"}).click();
}

// Copying

function addCopyButton(element) {
  const status = create("span", {role: "status"});
  const button = create("button", {textContent: "Copy"});
  button.onclick = async () => {
    status.textContent = await copyText(element) ? "Copied." : "The text is selected. Copy it with your keyboard.";
  };
  button.onblur = () => status.textContent = "";
  addTools(element, button, status);
}

// Whether the element's text reached the clipboard.
async function copyText(element) {
  try {
    await navigator.clipboard.writeText(element.textContent.trim());
    return true;
  } catch {
    // A page that is served over plain HTTP, or shown in a frame, is not given that clipboard.
    getSelection().selectAllChildren(element);
    return document.execCommand("copy");
  }
}

// Collapsed sections

// Opens every collapsed section around the target of a link.
function unfold(hash) {
  let folded = document.getElementById(hash.slice(1))?.closest("details");
  for (; folded; folded = folded.parentElement.closest("details")) folded.open = true;
}

const openedToPrint = [];
addEventListener("beforeprint", () => {
  openedToPrint.push(...document.querySelectorAll("details:not([open])"));
  openedToPrint.forEach(fold => fold.open = true);
});
addEventListener("afterprint", () => openedToPrint.splice(0).forEach(fold => fold.open = false));

for (const table of document.querySelectorAll("table.sortable")) {
  makeSortable(table);
  if (table.tBodies[0].rows.length > 8) makeSearchable(table);
}
document.querySelectorAll("main img, main svg").forEach(addFigureTools);
document.querySelectorAll(".copy").forEach(addCopyButton);
addEventListener("click", event => unfold(event.target.closest("a")?.hash ?? ""));
unfold(location.hash);
