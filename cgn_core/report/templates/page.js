"use strict";

function sortKey(cell) {
  if (!("value" in cell.dataset)) return cell.textContent;
  return Number(cell.dataset.value.replace("inf", "Infinity"));
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...body.rows].sort((first, second) => {
    const [a, b] = [first, second].map((row) => sortKey(row.cells[heading.cellIndex]));
    if (typeof a === "string") return sign * a.localeCompare(b, undefined, { numeric: true });
    // Missing values go last either way.
    return isNaN(a) - isNaN(b) || sign * ((a > b) - (a < b));
  });
  body.append(...rows);
}

function setUpMovement(figure) {
  const data = JSON.parse(figure.dataset.clusters);
  const control = (name) => figure.querySelector(`[name=${name}]`);
  const [solver, across, up, frame, play] = ["solver", "across", "up", "frame", "play"].map(control);
  data.clusters.forEach((cluster) => solver.add(new Option(cluster.solver)));
  for (const select of [across, up]) data.parameters.forEach((name) => select.add(new Option(name)));
  up.selectedIndex = Math.min(1, data.parameters.length - 1);
  const pen = figure.querySelector("canvas").getContext("2d");
  // Positions run from -100 to 300, with the first range from 0 to 200.
  const x = (position) => 20 + (position + 100) * 3.1;
  const y = (position) => 780 - (position + 100) * 1.9;

  function label(text, left, top, align) {
    pen.textAlign = align;
    pen.fillText(text, left, top, 280);
  }

  function draw() {
    const cluster = data.clusters[solver.selectedIndex];
    const [i, j] = [across.selectedIndex, up.selectedIndex];
    frame.max = cluster.iterations.length - 1;
    figure.querySelector("output").value = cluster.iterations[frame.value];
    pen.clearRect(0, 0, 1280, 800);
    pen.lineWidth = 2;
    pen.strokeStyle = "#d5dbe1";
    pen.strokeRect(1, 1, 1278, 798);
    pen.fillStyle = "#eef1f4";
    pen.fillRect(x(0), y(200), x(200) - x(0), y(0) - y(200));
    pen.fillStyle = "#52606d";
    pen.font = "26px system-ui, sans-serif";
    [data.ranges[i][0], data.parameters[i], data.ranges[i][1]].forEach((text, k) => label(text, x(100 * k), y(0) + 36, "center"));
    [data.ranges[j][0], data.parameters[j], data.ranges[j][1]].forEach((text, k) => label(text, x(0) - 14, y(100 * k) + 8, "right"));
    pen.strokeStyle = pen.fillStyle = cluster.colour;
    cluster.positions[frame.value].forEach((point, k) => {
      pen.beginPath();
      pen.arc(x(point[i]), y(point[j]), 6, 0, 2 * Math.PI);
      pen.stroke();
      if (cluster.solved[frame.value][k]) pen.fill();
    });
  }

  let timer;
  play.addEventListener("click", () => {
    clearInterval(timer);
    frame.value = 0;
    draw();
    timer = setInterval(() => {
      if (frame.value === frame.max) clearInterval(timer);
      frame.stepUp();
      draw();
    }, 300);
  });
  figure.addEventListener("input", draw);
  draw();
}

const enlarged = document.getElementById("enlarged");
enlarged.addEventListener("click", () => enlarged.close());
for (const image of document.querySelectorAll("figure img")) {
  const enlarge = () => {
    const copy = new Image();
    copy.src = image.src;
    copy.alt = image.alt;
    enlarged.replaceChildren(copy);
    enlarged.showModal();
  };
  image.addEventListener("click", enlarge);
  image.addEventListener("keydown", (event) => event.key === "Enter" && enlarge());
}
document.querySelector("#find")?.addEventListener("input", (event) => {
  const wanted = event.target.value.trim().toLowerCase();
  for (const part of document.querySelectorAll("[data-problem]")) part.hidden = !part.dataset.problem.toLowerCase().includes(wanted);
});
// A shadow says that there is more below.
for (const box of document.querySelectorAll(".tall")) {
  const mark = () => box.classList.toggle("overflows", box.scrollTop + box.clientHeight < box.scrollHeight - 1);
  box.addEventListener("scroll", mark);
  new ResizeObserver(mark).observe(box);
}
for (const heading of document.querySelectorAll("th:has(button)")) heading.addEventListener("click", () => sortBy(heading));
document.querySelectorAll("#movement").forEach(setUpMovement);
