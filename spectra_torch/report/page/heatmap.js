const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const BLUE_TO_ORANGE = [[0, 90, 160], [120, 185, 230], [240, 240, 240], [245, 185, 90], [190, 80, 0]];

function colourAt(stops, share) {
  const position = Math.min(Math.max(share, 0), 1) * (stops.length - 1);
  const below = Math.min(Math.floor(position), stops.length - 2);
  return stops[below].map((part, index) => part + (stops[below + 1][index] - part) * (position - below));
}

// Returns a function that outlines the given [row, column] cells.
function drawHeatmap(holder, values, labels, level, signed) {
  const n = labels.length;
  const short = labels.map((name) => (name.length > 14 ? `${name.slice(0, 6)}…${name.slice(-7)}` : name));
  const room = 10 + 7.2 * Math.max(...short.map((name) => name.length));
  const left = 20 + room;
  const side = Math.min(holder.clientWidth - left - 90, 400);
  const cell = side / n;
  const every = Math.ceil(16 / cell);
  const upright = room < cell * every;
  const below = upright ? 22 : room;
  const svg = freshSvg(holder, holder.clientWidth, 8 + side + below + 20, `Bytes from each ${level} to each other`);
  const peak = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const stops = signed ? BLUE_TO_ORANGE : VIRIDIS;

  const canvas = Object.assign(document.createElement("canvas"), { width: n, height: n });
  Object.assign(canvas.style, { left: `${left}px`, top: "8px", width: `${side}px`, height: `${side}px` });
  const image = new ImageData(n, n);
  values.forEach((value, index) => {
    if (value) image.data.set([...colourAt(stops, signed ? (value / peak + 1) / 2 : value / peak), 255], 4 * index);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  holder.prepend(canvas);

  for (let index = 0; index < n; index += every) {
    const middle = (index + 0.5) * cell;
    label(svg, left - 5, 8 + middle, short[index], "end");
    label(svg, left + middle, side + (upright ? 20 : 13), short[index], upright ? "middle" : "end", upright ? 0 : -90);
  }
  label(svg, 8, 8 + side / 2, `sending ${level}`, "middle", -90);
  label(svg, left + side / 2, side + below + 19, `receiving ${level}`);
  for (let band = 0; band < 50 && peak; band++) {
    const fill = `rgb(${colourAt(stops, 1 - band / 49)})`;
    add(svg, "rect", { x: left + side + 8, y: 8 + (band * side) / 50, width: 10, height: side / 50 + 0.6, fill });
  }
  for (const share of peak ? [0, 0.5, 1] : []) {
    label(svg, left + side + 22, 8 + side * (1 - share), bytes(peak * (signed ? 2 * share - 1 : share)), "start");
  }

  const readout = addHtml(holder, "p", "readout");
  const describe = (index) => `${labels[Math.floor(index / n)]} → ${labels[index % n]}: ${bytes(values[index])}`;
  const largest = peak ? `Largest: ${describe(values.findIndex((value) => Math.abs(value) === peak))}` : "";
  readout.textContent = largest;
  svg.onmouseleave = () => (readout.textContent = largest);
  svg.onmousemove = (event) => {
    const box = canvas.getBoundingClientRect();
    const [row, column] = [event.clientY - box.top, event.clientX - box.left].map((offset) => Math.floor(offset / cell));
    readout.textContent = Math.min(row, column) >= 0 && Math.max(row, column) < n ? describe(row * n + column) : largest;
  };

  const lit = add(svg, "g", { "stroke-width": cell > 12 ? 3 : 1.2 });
  return (cells) => {
    lit.replaceChildren();
    canvas.style.opacity = cells.length ? 0.55 : 1;
    for (const [row, column] of cells) {
      add(lit, "rect", { class: "circuit", x: left + column * cell, y: 8 + row * cell, width: cell, height: cell });
    }
  };
}
