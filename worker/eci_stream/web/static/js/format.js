// Numbers and times as people read them. Times are in the server's zone, so a shared link reads the same to all.

const NOTHING = "–";
const formats = new Map();
export let zone = "UTC";

export function useZone(name) {
  if (name !== zone) formats.clear();
  zone = name;
}

export const count = (value) => value.toLocaleString("en-US");
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const level = (value) => `${+(value * 100).toPrecision(8)}%`;
export const quantile = (p) => `P${+(p * 100).toPrecision(8)}`;
export const lead = (range) => range.replace(/([mhd])-(\d+)\1/, "-$2$1").replace("-", "–");
export const chance = (value) => (value == null ? NOTHING : value < 0.001 ? "< 0.001" : value.toFixed(3));

/** With more decimals where one would round a miss away. */
export function percent(value) {
  if (value == null) return NOTHING;
  const decimals = value > 0.995 && value < 1 ? Math.ceil(-Math.log10(1 - value)) - 1 : 1;
  return `${(value * 100).toFixed(decimals)}%`;
}

export function amount(value, digits = 4) {
  if (value == null) return NOTHING;
  const size = Math.abs(value);
  if (size === 0) return "0";
  const text =
    size >= 1e12 || size < 1e-4
      ? (+value.toPrecision(digits)).toExponential()
      : value.toLocaleString("en-US", { maximumSignificantDigits: Math.max(digits, Math.ceil(Math.log10(size))) });
  return text.replace(/^-/, "−");
}

function parts(ms) {
  if (!formats.has(zone)) {
    const clock = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
    const options = { timeZone: zone, year: "numeric", month: "short", day: "numeric", ...clock };
    formats.set(zone, new Intl.DateTimeFormat("en-US", options));
  }
  return Object.fromEntries(formats.get(zone).formatToParts(ms).map(({ type, value }) => [type, value]));
}

export function clock(ms) {
  const { hour, minute, second } = parts(ms);
  return `${hour}:${minute}:${second}`;
}

export function moment(ms) {
  const { day, month, year } = parts(ms);
  return `${day} ${month} ${year}, ${clock(ms).replace(/:00$/, "")}`;
}

/** The label of a tick on a time axis whose ticks are `step` milliseconds apart. */
export function tick(ms, step) {
  const { day, month, year } = parts(ms);
  const days = step / 86_400_000;
  if (days >= 365) return year;
  if (days >= 28) return `${month} ${year}`;
  if (days >= 1 || clock(ms) === "00:00:00") return `${day} ${month}`;
  return step >= 60_000 ? clock(ms).slice(0, 5) : clock(ms);
}

export function duration(ms) {
  const units = { day: 86_400_000, hour: 3_600_000, minute: 60_000, second: 1000, millisecond: 1 };
  const [unit, size] = Object.entries(units).find(([, length]) => ms >= length);
  return ms === size ? unit : plural(ms / size, unit);
}
