// The tables and lists beside the picture. All that they show is set as text.

/** @import { Hop, Progress, Row, Switch } from "./api.js" */
/** @typedef {Record<string, (row: any) => unknown>} Columns */

const MOST_ROWS = 200;

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {string} tag
 * @param {(Node | string)[]} children
 */
function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/**
 * Leaves an element alone if nothing has changed, so that a selection or the focus stays in it.
 * @param {Element} element
 * @param {(Node | string)[]} children
 */
export function fill(element, ...children) {
  const fresh = make("div", ...children);
  if (fresh.innerHTML !== element.innerHTML) element.replaceChildren(...fresh.childNodes);
}

/**
 * @param {number} value
 * @param {string[]} units Each a thousand times the one before.
 */
function scaled(value, units) {
  const step = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), units.length - 1);
  return `${Number((value / 1000 ** step).toPrecision(3))} ${units[step]}`;
}

/** @param {number} value */
export const bitRate = (value) => scaled(value, ["b/s", "kb/s", "Mb/s", "Gb/s"]);
/** @param {number} nanos */
export const duration = (nanos) => scaled(nanos, ["ns", "µs", "ms", "s"]);
/** @param {number} value */
const bytes = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB"]);
/** @param {Hop} hop */
export const hopName = (hop) => hop.switch ?? `device ${hop.device_id}`;

/** @param {Row} row */
function network({ vlan, tenant, trunk, native }) {
  const settings = Object.entries({ vlan, tenant, trunk, native }).filter(([, value]) => value);
  return settings.map((it) => it.join(" ")).join(", ");
}

/**
 * @param {Columns} columns
 * @param {Row[]?} rows
 */
function table(columns, rows) {
  if (rows === null) return make("p", "There are too many to list.");
  if (rows.length === 0) return make("p", "None.");
  const line = (/** @type {Row} */ row) =>
    make("tr", ...Object.values(columns).map((cell) => make("td", `${cell(row) ?? ""}`)));
  return make(
    "table",
    make("thead", make("tr", ...Object.keys(columns).map((title) => make("th", title)))),
    make("tbody", ...rows.slice(0, MOST_ROWS).map(line)),
    rows.length > MOST_ROWS ? make("caption", `The first ${MOST_ROWS} of ${rows.length}`) : "",
  );
}

/** @param {Hop[]} hops */
export function showHops(hops) {
  /** @type {Columns} */
  const columns = {
    Switch: hopName,
    Time: (hop) => duration(hop.time_ns),
    "Table size": (hop) => hop.table_entries,
    "Egress queue": (hop) => `${hop.egress_queue_percent}%`,
  };
  fill(byId("hops"), hops.length > 0 ? table(columns, hops) : "");
}

/** @type {Record<string, Columns>} */
const SWITCH_TABLES = {
  Ports: {
    Port: (row) => row.port,
    Interface: (row) => row.interface,
    State: (row) => row.state,
    Neighbour: (row) => row.neighbor,
    Network: network,
  },
  Paths: {
    Address: (row) => row.mac,
    Network: network,
    Port: (row) => row.port,
    State: (row) => row.state,
  },
  Rules: { Rule: (row) => row.rule, Priority: (row) => row.priority, Frames: (row) => row.frames },
  Counters: {
    Port: (row) => row.port,
    In: (row) => `${row.in_pkts}, ${bytes(row.in_octets)}`,
    Out: (row) => `${row.out_pkts}, ${bytes(row.out_octets)}`,
    Dropped: (row) => row.in_discards,
  },
  Drops: { Reason: (row) => row[0], Frames: (row) => row[1] },
  "Bundles and multipath": {
    Toward: (row) => row.bond ?? row.neighbor,
    Port: (row) => row.port,
    State: (row) => row.state,
    Flows: (row) => row.flows,
    Share: (row) => `${row.share_percent}%`,
  },
};

/**
 * @param {Switch} switch_
 * @param {Record<string, Row[]?>?} details
 */
export function showSwitch({ name, label, error, pipeline, behind, state }, details) {
  byId("switch").hidden = false;
  fill(byId("switch-title"), `Switch ${name}${label ? ` (${label})` : ""}`);
  const facts = state && [
    `device ${state.device_id}`,
    state.hook,
    pipeline,
    behind && `${behind} of the rules and spreads not in force`,
    `${state.table_entries} table entries`,
    state.twin && `switch ${state.twin} has the same device id`,
  ];
  fill(byId("switch-facts"), error ?? facts?.filter(Boolean).join(" · ") ?? "");

  const folds = byId("switch-tables");
  folds.hidden = details === null;
  if (details === null) return;
  const { ports, paths, rules, counters, drops, ways } = details;
  const lists = [
    ports,
    paths,
    rules,
    counters?.map((row, i) => ({ ...ports?.[i], ...row })) ?? null,
    Object.entries(drops?.[0] ?? {}).filter(([, frames]) => frames > 0),
    ways ?? [],
  ];
  Object.entries(SWITCH_TABLES).forEach(([title, columns], i) => {
    const fresh = () =>
      Object.assign(make("details", make("summary", title), make("div")), { open: true });
    const fold = folds.children[i] ?? folds.appendChild(fresh());
    fill(fold.children[1], table(columns, lists[i]));
  });
}

/** @param {(Progress & {words: string, remove: () => void})[]} items */
export function showRules(items) {
  const line = (/** @type {(typeof items)[0]} */ { words, failures, remove }) => {
    const failed = Object.entries(failures).map(([name, why]) => `${name}: ${why}`);
    const others = failed.length > 3 ? `, and ${failed.length - 3} more` : "";
    const warning = make("div", `Not in force on ${failed.slice(0, 3).join("; ")}${others}`);
    warning.className = "error";
    const button = make("button", "Remove");
    button.ariaLabel = `Remove ${words}`;
    button.addEventListener("click", remove);
    return make("li", make("span", words, failed.length > 0 ? warning : ""), button);
  };
  // Of too many, those that are not in force matter most.
  const isWhole = (/** @type {Progress} */ it) => Number(Object.keys(it.failures).length === 0);
  const rest = items.length - MOST_ROWS;
  const shown = rest > 0 ? [...items].sort((a, b) => isWhole(a) - isWhole(b)) : items;
  const others = rest > 0 ? make("li", `And ${rest} more.`) : "";
  fill(byId("rules"), ...shown.slice(0, MOST_ROWS).map(line), others);
}

/** @param {{name: string, ips: string[], network: string}[]} hosts */
export function listHosts(hosts) {
  const option = (/** @type {(typeof hosts)[0]} */ { name, ips, network }) =>
    new Option([ips[0], network === "default" ? "" : network].filter(Boolean).join(", "), name);
  fill(byId("hosts"), ...hosts.map(option));
}
