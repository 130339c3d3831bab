// The address holds everything the viewer has chosen, so any view can be shared, reloaded or gone back to.

const listeners = [];

export const current = () => Object.fromEntries(new URLSearchParams(location.search));

export function queryString(values) {
  const given = Object.entries(values).filter(([, value]) => value != null);
  return new URLSearchParams(given).toString().replaceAll("%2F", "/").replaceAll("%3A", ":");
}

export function linkTo(values) {
  const query = queryString(values);
  return query ? `?${query}` : "./";
}

/** Changes some of the choices; null removes one. Small steps replace the entry in the history. */
export function change(values, { replace = false } = {}) {
  go(linkTo({ ...current(), ...values }), replace);
}

export function onChange(listener) {
  listeners.push(listener);
}

function go(link, replace = false) {
  if (new URL(link, location).href === location.href) return;
  history[replace ? "replaceState" : "pushState"](null, "", link);
  announce();
}

const announce = () => listeners.forEach((listener) => listener());

addEventListener("popstate", announce);
addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  go(link.href);
});
