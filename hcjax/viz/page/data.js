"use strict";
// The run's data, what the reader has chosen, and small tools. Names only ever become text nodes.

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const { teams, shapes, robots, runs, colours, map, roles, words, units } = content;
const teamCount = teams.name.length;
const lastStep = Math.max(...runs.map((run) => run.steps));
const rolesPresent = [...roles.keys()].filter((role) => roles[role].count);
const [ON_THE_ROAD, FAILED] = [1, 3];
const markOf = (role, status) => status * roles.length + role;
const markCount = roles.length * (1 + Math.max(0, ...content.statuses.map(([, status]) => status)));
const largestFirst = [...teams.name.keys()].sort((a, b) => teams.largest[b] - teams.largest[a]);

const chosen = { step: 0, team: null, zoom: 1, x: 0.5, y: map.height / 2 };
const shownRuns = () => runs.filter((run) => run.shown);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function decode(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

// Adds up each step's changes, to count the robots drawn at each team with each mark.
function countCrews(run) {
  let now = new Int32Array(markCount * teamCount);
  return run.crews.map((changes) => {
    if (changes.length) now = now.slice();
    for (const [team, mark, change] of changes) now[markCount * team + mark] += change;
    return now;
  });
}

for (const run of runs) {
  run.shown = true;
  run.amounts = new Float32Array(decode(run.amounts).buffer);
  run.shapes &&= new Int32Array(decode(run.shapes).buffer);
  run.moves = Array.from({ length: run.steps }, () => []);
  run.transfers = run.transfers.map(([step, robot, source, destination, ...terms]) => {
    const transfer = { run, step, robot, source, destination, terms, role: robots.role[robot] };
    run.moves[step - 1].push(transfer);
    return transfer;
  });
  run.crews = countCrews(run);
}

// An episode that has ended keeps its last state.
function marksAt(run, team, step = chosen.step) {
  return [...run.crews[Math.min(step, run.steps)].subarray(markCount * team, markCount * (team + 1))];
}

// How a team's work lies in its region, as an index into `shapes`.
const shapeAt = (run, team) => run.shapes?.[Math.min(chosen.step, run.steps) * teamCount + team] ?? team;

// A team's crew has those on their way to it, and none that failed.
function teamState(run, team, step = chosen.step) {
  const [at, marks, crew] = [Math.min(step, run.steps), marksAt(run, team, step), roles.map(() => 0)];
  for (const [, to, , , role, count] of run.convoys[at] ?? []) if (to === team) marks[markOf(role, ON_THE_ROAD)] += count;
  marks.slice(0, markOf(0, FAILED)).forEach((count, mark) => (crew[mark % roles.length] += count));
  return { amount: run.amounts[at * teamCount + team], crew, marks };
}

const wholeFormat = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

function brief(number, figures = 3) {
  const size = Math.abs(number);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return number.toExponential(figures - 1);
  if (size >= 10 ** (figures - 1)) return wholeFormat.format(number);
  return String(Number(number.toPrecision(figures)));
}

const withUnit = (amount) => `${brief(amount)} ${units.work ?? ""}`.trim();
const counted = (count, noun) => `${wholeFormat.format(count)} ${noun}${count === 1 ? "" : "s"}`;

// The greatest of 1, 2, 5, 10, ... that is no more than `most`.
function roundLength(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find((step) => step * power <= most) ?? 1);
}

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

function roleMark(role) {
  const { name, colour, mark } = roles[role];
  return element("i", { title: name, style: `color: ${colour}` }, mark);
}

const dot = (run) => element("i", { className: "dot", style: `background: ${run.colour}` });
