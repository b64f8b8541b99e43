// Finds a bus, a branch, a switch or a unit by name, in the whole grid, folded or not.

const MOST_MATCHES = 8;

/** Without case or accents, which a phone's keyboard makes hard to get right. */
const searchKey = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().replaceAll("đ", "d");

function listenToSearch(diagram) {
  const input = byId("search"), list = byId("matches");
  let entries = null, matches = [], active = 0;

  function entriesOf({ busMarks, marks, wires }) {
    const ofKind = (items, kind) => items.filter((item) => item.kind === kind);
    return [...busMarks, ...ofKind(marks, "switch"), ...ofKind(wires, "branch"), ...ofKind(marks, "generator")].map((item) => {
      const [heading, ...facts] = textOf(item).split("\n");
      const title = item.kind === "generator" ? [heading, ...facts].join(", ") : heading; // the facts name its units
      return { item, title, name: searchKey(item.name), all: searchKey(title) };
    });
  }

  /** The very name, then names that begin so, then any heading that holds it, as "bus 14" does. */
  function find(typed) {
    entries ??= entriesOf(diagram.items);
    const key = searchKey(typed), ranks = [[], [], [], []];
    const rankOf = ({ item, name, all }) => {
      if (item.name === typed) return 0;
      if (` ${all}`.endsWith(` ${key}`)) return 1;
      return name.startsWith(key) ? 2 : 3;
    };
    for (const entry of entries) if (entry.all.includes(key)) ranks[rankOf(entry)].push(entry);
    return ranks.flat();
  }

  function showMatches() {
    const typed = input.value.trim().replace(/^source@(?=.)/, ""); // a source's switch is drawn as its bus
    const found = typed ? find(typed) : [];
    matches = found.slice(0, MOST_MATCHES);
    const more = found.length - matches.length;
    const note = more ? `and ${more.toLocaleString("en")} more` : found.length ? "" : "Nothing has that name";
    list.replaceChildren(...matches.map(({ title }, i) => element("li", { id: `match-${i}`, role: "option", onclick: () => choose(i) }, title)));
    if (note) list.append(element("li", { role: "option", ariaDisabled: "true" }, note));
    setOpen(Boolean(typed));
    activate(0);
  }

  function setOpen(isOpen) {
    list.hidden = !isOpen;
    input.ariaExpanded = isOpen;
  }

  function activate(wanted) {
    active = clamp(wanted, 0, matches.length - 1);
    matches.forEach((_, i) => { list.children[i].ariaSelected = i === active; });
    setAttributes(input, { "aria-activedescendant": matches.length ? `match-${active}` : null });
  }

  function choose(i) {
    diagram.goTo(matches[i].item);
    diagram.svg.focus({ preventScroll: true }); // which puts a phone's keyboard away
    diagram.svg.scrollIntoView({ block: "nearest" });
  }

  input.oninput = showMatches;
  input.onfocus = () => {
    input.select();
    showMatches();
  };
  input.onblur = () => setOpen(false);
  input.onkeydown = (event) => {
    if (event.key === "ArrowDown" || event.key === "ArrowUp") activate(active + (event.key === "ArrowUp" ? -1 : 1));
    else if (event.key === "Enter" && matches.length && !event.isComposing) choose(active);
    else return;
    event.preventDefault();
  };
  list.onmousedown = (event) => event.preventDefault(); // the field keeps the focus until the click
}
