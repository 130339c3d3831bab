// Building the page. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child != null));
  return made;
}

/** Replaces the children only if they differ, so that a refresh disturbs no selection and no screen reader. */
export function fill(parent, ...children) {
  const nodes = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  const same = nodes.length === parent.childNodes.length && nodes.every((n, i) => n.isEqualNode(parent.childNodes[i]));
  if (!same) parent.replaceChildren(...nodes);
}

/** Text in which `backticks` mark code. */
export const withCode = (text) => text.split("`").map((part, i) => (i % 2 ? element("code", "", part) : part));

/** A heading and paragraphs. */
export function fillNotice(parent, heading, ...paragraphs) {
  const body = paragraphs.filter(Boolean).map((text) => element("p", "", ...withCode(text)));
  fill(parent, element("h2", "", heading), ...body);
}

export const LIGHT_NAMES = { red: "Red", yellow: "Yellow", green: "Green", none: "Not judged" };

export function lightBadge(light, text = LIGHT_NAMES[light ?? "none"]) {
  return element("span", `light ${light ?? "none"}`, text);
}
