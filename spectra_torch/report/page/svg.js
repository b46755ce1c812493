// Drawing. Text always goes in through textContent, so a rack's name can never become markup.

function add(parent, tag, attributes = {}, text = undefined) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function addHtml(parent, tag, className = "", text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

function freshSvg(holder, width, height, description) {
  holder.replaceChildren();
  return add(holder, "svg", { width, height, role: "img", "aria-label": description });
}

function label(svg, x, y, text, anchor = "middle", angle = 0) {
  const attributes = { "text-anchor": anchor, "dominant-baseline": "middle" };
  return add(svg, "text", { ...attributes, transform: `translate(${x} ${y}) rotate(${angle})` }, text);
}

function linearScale(low, high, from, to, most, whole = false) {
  const span = high - low || 1;
  const power = 10 ** Math.floor(Math.log10(span / most));
  const step = Math.max([1, 2, 5, 10].map((factor) => factor * power).find((size) => span / size <= most), whole ? 1 : 0);
  const scale = (value) => from + ((value - low) / span) * (to - from);
  scale.ticks = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) scale.ticks.push(count * step);
  return scale;
}

function logScale(low, high, from, to, most) {
  const exponents = linearScale(Math.log10(low), Math.log10(high), from, to, most, true);
  const scale = (value) => exponents(Math.log10(Math.max(value, low)));
  scale.ticks = exponents.ticks.map((exponent) => 10 ** exponent);
  return scale;
}
