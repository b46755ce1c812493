// Quantities as units.py writes them, and the packed arrays of detail.py.

function scaled(value, units) {
  const rounded = Number(Math.abs(value).toPrecision(3));
  const [name, size] = units.find(([, size]) => rounded >= size) ?? units.at(-1);
  return `${value < 0 ? "−" : ""}${Number((rounded / size).toPrecision(3))} ${name}`;
}

const seconds = (value) => (value ? scaled(value, [["s", 1], ["ms", 1e-3], ["µs", 1e-6], ["ns", 1e-9]]) : "0 s");
const bytes = (value) => scaled(value, [["PB", 1e15], ["TB", 1e12], ["GB", 1e9], ["MB", 1e6], ["kB", 1e3], ["B", 1]]);

function unpack(text, Type) {
  return new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function sumOf(matrices, side) {
  const sum = new Float64Array(side * side);
  for (const matrix of matrices) {
    const at = matrix.at === undefined ? null : unpack(matrix.at, Uint16Array);
    unpack(matrix.values, Float32Array).forEach((value, index) => (sum[at ? at[index] : index] += value));
  }
  return sum;
}
