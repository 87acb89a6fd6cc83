// Draws the object of `--report --format json`. Names reach the page only as text nodes, never as markup.
"use strict";

const MOST_TILES = 80;
const TILE_HEADING_PX = 26;
const TALLEST_COLUMN_PX = 130;

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("report").textContent);
const view = { measure: "bytes", prefix: buildTree() };

// Text

function formatCount(count) {
  return count.toLocaleString("en-US");
}

function formatKeys(count) {
  return `${formatCount(count)} ${count === 1 ? "key" : "keys"}`;
}

function formatBytes(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; bytes >= 999.5; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit > 0 && bytes < 99.95 ? 1 : 0)} ${units[unit]}`;
}

function formatShare(part, whole) {
  const percent = whole > 0 ? (100 * part) / whole : 0;
  return `${percent.toFixed(percent < 9.95 ? 1 : 0)}%`;
}

function formatTtl(seconds) {
  if (seconds === null) return "none";
  const units = [["y", 365 * 86400], ["d", 86400], ["h", 3600], ["m", 60]];
  const [letter, length] = units.find((unit) => seconds >= 2 * unit[1]) || ["s", 1];
  return `${Math.floor(seconds / length)}${letter}`;
}

function approximately(row) {
  return row.most_bytes_missed > 0 ? "~" : "";
}

function formatMeasure(row) {
  return approximately(row) + (view.measure === "bytes" ? formatBytes(row.bytes) : formatCount(row.keys));
}

// A name with its invisible characters spelt out. A byte that is not UTF-8 arrives as a lone surrogate.
function printable(name, truncated = false) {
  if (name === null) return "(unknown)";
  const invisible = /[^ -[\]-~\xa1-\u200a\u2010-\u2027\u202f-\u205f\u2070-\ud7ff\ue000-\ufefe\uff00-\u{10ffff}]/gu;
  const text = name.replace(invisible, (character) => {
    const code = character.charCodeAt(0);
    const named = { "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t" }[character];
    const hex = code.toString(16).padStart(4, "0");
    return named || (code < 0x80 || hex.startsWith("dc") ? `\\x${hex.slice(2)}` : `\\u${hex}`);
  });
  return truncated ? `${text}…` : text;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// The tree of prefixes

function buildTree() {
  const path = [{ ...report, name: "All keys", parent: null, children: [] }];
  for (const row of report.prefixes) {
    const parent = path[row.depth - 1];
    path[row.depth] = { ...row, name: printable(row.prefix), parent, children: [] };
    parent.children.push(path[row.depth]);
  }
  return path[0];
}

// `cache:` says nothing if all of it is `cache:page:`, so that takes its place.
function deepestEqual(prefix) {
  const [child] = prefix.children;
  return child && child.keys === prefix.keys ? deepestEqual(child) : prefix;
}

// Up to `most` children, and one part for all other keys. Together they make the whole.
function partsOf(prefix, most) {
  const heaviestFirst = (a, b) => b[view.measure] - a[view.measure];
  const parts = prefix.children.map(deepestEqual).sort(heaviestFirst).slice(0, most);
  const isCut = parts.length < prefix.children.length;
  const others = isCut ? "(lighter prefixes and other keys)" : "(other keys)";
  const rest = { name: parts.length > 0 ? others : prefix.name, isRest: true, children: [] };
  for (const figure of ["keys", "bytes", "keys_without_ttl", "bytes_without_ttl"]) {
    rest[figure] = parts.reduce((left, part) => left - part[figure], prefix[figure]);
  }
  return rest.keys > 0 ? [...parts, rest].sort(heaviestFirst) : parts;
}

function openButton(prefix, className, ...children) {
  const button = element("button", className, ...children);
  button.addEventListener("click", () => {
    view.prefix = prefix;
    drawPrefixes();
    byId("trail").focus({ preventScroll: true });
  });
  return button;
}

// The treemap

// A squarified layout: a strip along the shorter side takes parts for as long as that makes them more square.
function layOut(parts, box) {
  const weights = parts.map((part) => part[view.measure]).filter((weight) => weight > 0);
  const scale = (box.width * box.height) / weights.reduce((sum, weight) => sum + weight, 0);
  const areas = weights.map((weight) => weight * scale);
  const boxes = [];
  const free = { ...box };
  while (boxes.length < areas.length) {
    const isWide = free.width >= free.height;
    const [along, length, across, depth] = isWide
      ? ["top", "height", "left", "width"]
      : ["left", "width", "top", "height"];
    const thickness = (strip) => strip.reduce((sum, area) => sum + area, 0) / free[length];
    const worstRatio = (strip) => {
      const square = thickness(strip) ** 2;
      return Math.max(strip[0] / square, square / strip[strip.length - 1]);
    };
    const strip = [areas[boxes.length]];
    for (const area of areas.slice(boxes.length + 1)) {
      if (worstRatio([...strip, area]) > worstRatio(strip)) break;
      strip.push(area);
    }

    const thick = thickness(strip);
    let offset = free[along];
    for (const area of strip) {
      boxes.push({ [along]: offset, [length]: area / thick, [across]: free[across], [depth]: thick });
      offset += area / thick;
    }
    free[across] += thick;
    free[depth] -= thick;
  }
  return boxes;
}

function ttlClass(row) {
  if (row.keys_without_ttl === 0) return "expiring";
  return row.keys_without_ttl === row.keys ? "lasting" : "mixed";
}

function describe(name, row) {
  const figures = (bytes, keys) => `${formatBytes(bytes)} in ${formatKeys(keys)}`;
  const lasting = figures(row.bytes_without_ttl, row.keys_without_ttl);
  return `${name}\n${approximately(row)}${figures(row.bytes, row.keys)}\nWithout a TTL: ${lasting}`;
}

// Tiles have little room, and what they share with their parent does not tell them apart.
function shortName(part, parent) {
  return parent.parent && !part.isRest ? `…${part.name.slice(parent.name.length)}` : part.name;
}

// A tile of the top level can be clicked, and shows the next level inside itself if it has the room.
function tile(part, name, box, isTop) {
  const className = `tile ${ttlClass(part)}${part.isRest ? " rest" : ""}`;
  const opens = part.children.length > 0;
  const made = isTop && opens ? openButton(part, className) : element("div", className);
  made.title = describe(part.name, part);
  for (const [side, pixels] of Object.entries(box)) made.style[side] = `${pixels}px`;

  const nests = isTop && opens && box.width > 90 && box.height > 2.5 * TILE_HEADING_PX;
  if (box.width > 44 && box.height > 22) {
    const label = element("span", nests ? "label inline" : "label", element("b", "", name));
    if (box.height > 40) label.append(element("span", "", formatMeasure(part)));
    made.append(label);
  }
  if (nests) {
    const inside = { left: 3, top: TILE_HEADING_PX, width: box.width - 8, height: box.height - TILE_HEADING_PX - 5 };
    made.append(...tiles(part, inside, false));
  }
  return made;
}

function tiles(prefix, box, isTop) {
  const parts = partsOf(prefix, MOST_TILES);
  return layOut(parts, box).map((place, index) => tile(parts[index], shortName(parts[index], prefix), place, isTop));
}

function drawTreemap() {
  const treemap = byId("treemap");
  treemap.hidden = report.keys === 0;
  const box = { left: 0, top: 0, width: treemap.clientWidth, height: treemap.clientHeight };
  treemap.replaceChildren(...tiles(view.prefix, box, true));
}

// Tables and charts

const KEYS = ["Keys", (row) => approximately(row) + formatCount(row.keys)];
const NO_TTL = ["No TTL", (row) => formatCount(row.keys_without_ttl)];
const SIZE = ["Size", (row) => approximately(row) + formatBytes(row.bytes)];
const TYPE = ["Type", (row) => printable(row.type)];
const SHARD = ["Shard", (row) => printable(row.node)];

// In two colours: what has no TTL, and what has one.
function bar(row, measure, longest) {
  const lasting = row[`${measure}_without_ttl`];
  const stretch = (className, amount) => {
    const made = element("div", className);
    made.style.width = `${(100 * amount) / longest}%`;
    return amount > 0 ? made : "";
  };
  return element("div", "bar", stretch("lasting", lasting), stretch("expiring", row[measure] - lasting));
}

// Each column is a heading and a function of the row. A share of `whole` and a bar follow them.
function drawTable(id, rows, columns, measure = view.measure, whole = report) {
  if (rows.length === 0) {
    byId(id).replaceChildren(element("caption", "nothing", "None"));
    return;
  }
  const longest = Math.max(1, ...rows.map((row) => row[measure]));
  const share = (row) => formatShare(row[measure], whole[measure]);
  const all = [...columns, ["Share", share], ["", (row) => bar(row, measure, longest)]];
  const lines = rows.map((row) => element("tr", "", ...all.map(([, cell]) => element("td", "", cell(row)))));
  for (const { firstChild } of lines) firstChild.title = firstChild.textContent;
  byId(id).replaceChildren(element("tr", "", ...all.map(([heading]) => element("th", "", heading))), ...lines);
}

function drawTrail() {
  const steps = [element("b", "", view.prefix.name)];
  for (let prefix = view.prefix.parent; prefix; prefix = prefix.parent) {
    if (!prefix.parent || deepestEqual(prefix) === prefix) {
      steps.unshift(openButton(prefix, "", prefix.name), element("span", "", "›"));
    }
  }
  byId("trail").replaceChildren(...steps);
}

function drawPrefixes() {
  const name = (part) => (part.children.length > 0 ? openButton(part, "", part.name) : part.name);
  const columns = [["Prefix", name], KEYS, NO_TTL, SIZE];
  drawTrail();
  drawTreemap();
  drawTable("prefixes", partsOf(view.prefix, Infinity), columns, view.measure, view.prefix);
}

function drawShards() {
  const longest = Math.max(1, ...report.shards.map((row) => row[view.measure]));
  const lines = report.shards.map((row) => {
    const share = formatShare(row[view.measure], report[view.measure]);
    const figures = element("span", "", `${formatKeys(row.keys)} · ${formatBytes(row.bytes)} · ${share}`);
    const line = element("div", "shard", element("b", "", printable(row.node)), figures);
    line.append(bar(row, view.measure, longest));
    line.title = describe(printable(row.node), row);
    return line;
  });
  byId("shards").replaceChildren(...(lines.length > 0 ? lines : [element("p", "nothing", "None")]));
}

function drawExpiry() {
  const tallest = Math.max(1, ...report.expiry.map((row) => row[view.measure]));
  const columns = report.expiry.map((row) => {
    const filled = element("div", ttlClass(row));
    filled.style.height = `${(TALLEST_COLUMN_PX * row[view.measure]) / tallest}px`;
    const figure = row.keys > 0 ? formatMeasure(row) : "";
    const column = element("div", "column", figure, filled, element("small", "", row.expires));
    column.title = describe(row.expires, row);
    return column;
  });
  byId("expiry").replaceChildren(...columns);
}

function drawLargest() {
  const rows = report.largest.map((row) => ({ ...row, bytes_without_ttl: row.ttl === null ? row.bytes : 0 }));
  const key = ["Key", (row) => printable(row.key, row.truncated)];
  drawTable("largest", rows, [key, TYPE, ["TTL", (row) => formatTtl(row.ttl)], SHARD, SIZE], "bytes");
}

function drawSummary() {
  const total = (name, ...value) => element("div", "", element("dt", "", name), element("dd", "", ...value));
  const share = (part, whole) => element("small", "", ` ${formatShare(part, whole)}`);
  const { keys_without_ttl: lastingKeys, bytes_without_ttl: lastingBytes } = report;
  byId("totals").replaceChildren(
    total("Keys", formatCount(report.keys)),
    total("Memory", formatBytes(report.bytes)),
    total("Keys without a TTL", formatCount(lastingKeys), share(lastingKeys, report.keys)),
    total("Memory without a TTL", formatBytes(lastingBytes), share(lastingBytes, report.bytes))
  );
  const filter = report.filter === null ? "" : ` with ${printable(report.filter)}`;
  const scan = report.complete ? "A full scan" : "An INCOMPLETE scan";
  byId("scope").textContent = `${scan}${filter}, in ${report.seconds.toFixed(1)} s`;

  const notes = [...report.notes];
  if (report.prefixes_not_listed > 0) {
    notes.push(`The ${formatCount(report.prefixes_not_listed)} lightest prefixes are shown as other keys.`);
  }
  byId("notes").replaceChildren(...notes.map((note) => element("li", "", note)));
}

function draw() {
  for (const button of byId("measures").children) {
    button.setAttribute("aria-pressed", button.dataset.measure === view.measure);
  }
  drawPrefixes();
  drawExpiry();
  drawShards();
  drawTable("types", report.types, [TYPE, KEYS, NO_TTL, SIZE]);
  drawTable("tags", report.tags, [["Tag", (row) => printable(row.tag, row.truncated)], SHARD, KEYS, SIZE]);
  drawLargest();
}

for (const button of byId("measures").children) {
  button.addEventListener("click", () => {
    view.measure = button.dataset.measure;
    draw();
  });
}
drawSummary();
draw();
new ResizeObserver(drawTreemap).observe(byId("treemap"));
