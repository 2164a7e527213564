// Sorts and searches the report's tables, and draws the pictures of pictures.py with plotly.
"use strict";

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const count = (number) => number.toLocaleString("en-US");

// plotly reads some markup in a label, and a name from the program must stay text.
const plain = (name) => name.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

const OPTIONS = {
  responsive: true,
  displaylogo: false,
  doubleClick: "reset",
  modeBarButtonsToRemove: ["autoScale2d", "select2d", "lasso2d"],
};
const FONT = {family: "system-ui, sans-serif", size: 13};

// ---- Tables ----

function sortTable(table, head) {
  const keyOf = (row) => {
    const cell = row.cells[head.cellIndex];
    return "key" in cell.dataset ? Number(cell.dataset.key) : (cell.querySelector("summary") || cell).textContent;
  };
  const body = table.tBodies[0];
  const rows = Array.from(body.rows, (row) => ({row, key: keyOf(row)}));
  const was = head.getAttribute("aria-sort");
  const rises = was ? was === "descending" : typeof rows[0].key === "string";
  rows.sort((a, b) => (rises ? 1 : -1) * ((a.key > b.key) - (a.key < b.key)));
  for (const other of head.parentNode.cells) other.removeAttribute("aria-sort");
  head.setAttribute("aria-sort", rises ? "ascending" : "descending");
  body.textContent = "";
  for (const {row} of rows) body.appendChild(row);
}

// ---- The search ----

// Every word has to be somewhere in a finding or a row. Its stack counts, even when folded.
function search(items, text) {
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  for (const {element, content} of items) element.hidden = !words.every((word) => content.includes(word));
  const tally = (selector) => `${count(document.querySelectorAll(`${selector}:not([hidden])`).length)} of ` +
    count(document.querySelectorAll(selector).length);
  const tables = Array.from(document.querySelectorAll("table"), ({id}) => `${tally(`#${id} tbody tr`)} ${id}`);
  byId("matches").textContent = `Showing ${[`${tally(".finding")} findings`, ...tables].join(", ")}.`;
  byId("matches").hidden = !words.length;
  document.body.classList.toggle("searching", words.length > 0);
}

function addSearch() {
  const textOf = (element) => Array.from(element.querySelectorAll("summary, li, td:first-child, .sign"),
    (part) => part.textContent).join("\n").toLowerCase();
  const items = Array.from(document.querySelectorAll(".finding, tbody tr"),
    (element) => ({element, content: textOf(element)}));
  byId("search").oninput = () => search(items, byId("search").value);
  byId("search").hidden = false;
}

// ---- Curves ----

function drawCurves(id, picture, colours) {
  const traces = picture.curves.map((curve, index) => ({
    x: curve.x, y: curve.y, name: plain(curve.name), mode: curve.x.length > 60 ? "lines" : "lines+markers",
    line: {color: colours[index]}, hovertemplate: "%{y:,} bytes", hoverlabel: {namelength: -1},
  }));
  const few = picture.curves[0].x.length < 12;
  return Plotly.newPlot(id, traces, {
    height: 260 + 20 * traces.length, font: FONT, margin: {l: 55, r: 10, t: 25, b: 45}, showlegend: true,
    legend: {x: 0, y: 1.02, yanchor: "bottom"},
    xaxis: {title: {text: picture.axis}, dtick: few ? 1 : undefined},
    yaxis: {rangemode: "tozero", tickformat: "~s", ticksuffix: "B"},
  }, {...OPTIONS, displayModeBar: false});
}

// ---- The flame graph ----

function drawFlame(view, button) {
  for (const other of byId("views").children) other.setAttribute("aria-pressed", other === button);
  const depths = [];
  for (const parent of view.parents) depths.push(parent ? depths[parent] + 1 : 1);
  const mark = view.estimate ? "~" : "";
  return Plotly.newPlot("flame", [{
    type: "icicle", branchvalues: "total", tiling: {orientation: "v", flip: "y", pad: 1}, pathbar: {visible: false},
    ids: view.labels.map((_, index) => String(index)), labels: view.labels.map(plain), parents: view.parents,
    values: view.values, leaf: {opacity: 1}, textposition: "middle left",
    marker: {colors: view.blamed.map((blamed) => colour(blamed ? "suspect" : "freed"))},
    hovertemplate: `%{label}<br>${mark}%{value:,} bytes, %{percentRoot:.1%}<extra></extra>`,
  }], {
    height: 20 + 28 * depths.reduce((a, b) => Math.max(a, b), 2), font: FONT, margin: {l: 0, r: 0, t: 10, b: 10},
    xaxis: {visible: false}, yaxis: {visible: false},
    annotations: view.labels.length ? [] : [{text: "Nothing", showarrow: false, xref: "paper", yref: "paper"}],
  }, {...OPTIONS, displayModeBar: false});
}

function addFlames(views) {
  const draws = views.map((view) => {
    const button = byId("views").appendChild(document.createElement("button"));
    button.textContent = view.name;
    button.onclick = () => drawFlame(view, button);
    return button.onclick;
  });
  return draws[0]();
}

// ---- Address against time ----

// A million rectangles are too many for a browser. So the blocks in view are painted into a grid, which plotly
// shows as a heat map, and painted again after each zoom.
const COLUMNS = 800;
const ROWS = 440;

function unpack(Type, text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

// Where blocks share a cell, the one with the worse fate shows.
function paint(map, [left, right], [bottom, top]) {
  const dx = (right - left) / COLUMNS, dy = (top - bottom) / ROWS;
  const fates = new Uint8Array(COLUMNS * ROWS), blocks = new Int32Array(COLUMNS * ROWS).fill(-1);
  for (let block = 0; block < map.start.length; block++) {
    const low = map.height[block], fate = map.fate[block];
    const first = Math.max(Math.floor((map.start[block] - left) / dx), 0);
    const last = Math.min(Math.ceil((map.end[block] - left) / dx), COLUMNS);
    const highest = Math.min(Math.ceil((low + (map.size[block] || 1) - bottom) / dy), ROWS);
    for (let row = Math.max(Math.floor((low - bottom) / dy), 0); row < highest; row++) {
      for (let cell = row * COLUMNS + first; cell < row * COLUMNS + last; cell++) {
        if (fate > fates[cell]) {
          fates[cell] = fate;
          blocks[cell] = block;
        }
      }
    }
  }
  const z = Array.from({length: ROWS}, (_, row) => Array.from(fates.subarray(row * COLUMNS, (row + 1) * COLUMNS)));
  return {blocks, grid: {z, x0: left + dx / 2, dx, y0: bottom + dy / 2, dy}};
}

function addressAt(map, height) {
  const [base, address] = map.pieces.filter(([start]) => start <= height).pop();
  return `0x${(BigInt(address) + BigInt(Math.round(height - base))).toString(16)}`;
}

function addressTicks(map, [bottom, top]) {
  const step = 2 ** Math.max(Math.ceil(Math.log2((top - bottom) / 8)), 0);
  const tickvals = [];
  for (let height = Math.max(Math.ceil(bottom / step), 0) * step; height <= Math.min(top, map.top); height += step) {
    if (!map.breaks.some(([low, high]) => height > low && height < high)) tickvals.push(height);
  }
  return {tickvals, ticktext: tickvals.map((height) => addressAt(map, height))};
}

function describeBlock(map, block) {
  const start = map.start[block], end = map.end[block];
  const time = map.seconds.length ? `, ${count(Number((map.seconds[block] * 1000).toPrecision(3)))} ms` : "";
  return `${count(map.size[block])} bytes at ${addressAt(map, map.height[block])}\n` +
    `from event ${count(start)} to ${end === map.events ? "the end" : count(end)}: ` +
    `${count(end - start)} events${time}\n${map.sites[map.site[block]]}`;
}

function showBlock(map, block, pointer) {
  const tip = byId("block");
  tip.hidden = block < 0;
  if (tip.hidden) return;
  tip.textContent = describeBlock(map, block);
  tip.style.left = `${Math.max(Math.min(pointer.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
  tip.style.top = `${Math.max(pointer.clientY - tip.offsetHeight - 10, 0)}px`;
}

async function drawMap(packed) {
  const map = {...packed};
  const types = {start: Uint32Array, end: Uint32Array, height: Float64Array, size: Float64Array, site: Uint32Array,
    fate: Uint8Array, seconds: Float32Array};
  for (const [name, Type] of Object.entries(types)) map[name] = unpack(Type, packed[name]);

  let painted = paint(map, [0, map.events], [0, map.top]);
  const colours = ["#fff", colour("freed"), colour("kept"), colour("suspect")];
  const plot = await Plotly.newPlot("map", [{
    type: "heatmap", ...painted.grid, zmin: 0, zmax: 3, zsmooth: false, showscale: false, hoverinfo: "none",
    colorscale: colours.map((shade, fate) => [fate / 3, shade]),
  }], {
    height: 510, font: FONT, margin: {l: 70, r: 10, t: 25, b: 45},
    xaxis: {title: {text: "time, in events"}, range: [0, map.events], showline: true},
    yaxis: {range: [0, map.top], automargin: true, showline: true, ...addressTicks(map, [0, map.top])},
    shapes: map.breaks.slice(0, 200).map(([y0, y1]) => (
      {type: "rect", xref: "paper", x0: 0, x1: 1, y0, y1, fillcolor: "#eee", line: {width: 0}})),
  }, OPTIONS);

  plot.on("plotly_relayout", () => {
    const {xaxis, yaxis} = plot.layout;
    painted = paint(map, xaxis.range, yaxis.range);
    const ticks = addressTicks(map, yaxis.range);
    const change = Object.fromEntries(Object.entries(painted.grid).map(([name, value]) => [name, [value]]));
    Plotly.update(plot, change, {"yaxis.tickvals": ticks.tickvals, "yaxis.ticktext": ticks.ticktext});
  });
  plot.on("plotly_hover", ({points: [{pointNumber: [row, column]}], event}) =>
    showBlock(map, painted.blocks[row * COLUMNS + column], event));
  plot.on("plotly_unhover", () => showBlock(map, -1));
}

async function main() {
  for (const head of document.querySelectorAll("th")) head.onclick = () => sortTable(head.closest("table"), head);
  addSearch();
  const data = JSON.parse(byId("data").textContent);
  if (data) {
    const others = ["#1a5fb4", "#26a269", "#e8710a", "#813d9c"];
    if (data.trends) await drawCurves("trends", data.trends, [colour("suspect"), ...others]);
    await addFlames(data.flames);
    if (data.map) await drawMap(data.map);
    if (data.memory) await drawCurves("memory", data.memory, [colour("kept"), "#777"]);
  }
  document.body.setAttribute("data-ready", "true");
}

main();
