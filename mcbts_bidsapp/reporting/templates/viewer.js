// Three planes through a scan, on plain canvases.

const GREYS = 64;
const MASK_COLOUR = "#ff4d4d";

function channels(colour) {
  return [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
}

// One plane's geometry. Its axes run to the right and upwards.
class Plane {
  constructor(scan, axis, canvas) {
    Object.assign(this, { scan, axis, canvas, axes: [0, 1, 2].filter((other) => other !== axis) });
    this.shape = this.axes.map((each) => scan.shape[each]);
  }

  frame(zoom, centre) {
    const { shape, voxelSize } = this.scan, side = this.canvas.width;
    const extent = Math.max(...this.axes.map((each) => shape[each] * voxelSize[each]));
    this.pixels = this.axes.map((each) => (zoom * side * voxelSize[each]) / extent);
    this.origin = this.axes.map((each, n) => {
      const spare = side - shape[each] * this.pixels[n];
      const centred = side / 2 - (centre[each] + 0.5) * this.pixels[n];
      return spare >= 0 ? spare / 2 : Math.min(0, Math.max(spare, centred));
    });
  }

  place(cursor, u, v) {
    const place = [...cursor];
    [place[this.axes[0]], place[this.axes[1]]] = [u, v];
    return place;
  }

  // The place under the pointer, or null beyond the image.
  under(event, cursor) {
    const box = this.canvas.getBoundingClientRect(), scale = this.canvas.width / box.width;
    const at = [event.clientX - box.left, box.bottom - event.clientY].map((distance, n) =>
      Math.floor((distance * scale - this.origin[n]) / this.pixels[n]),
    );
    return at.every((each, n) => each >= 0 && each < this.shape[n]) ? this.place(cursor, ...at) : null;
  }

  // `colourAt` colours a place. Each outline gives a place's colour of line, or nothing.
  draw(cursor, colourAt, outlines) {
    const [width, height] = this.shape, image = new ImageData(width, height);
    for (let v = 0; v < height; v++) {
      for (let u = 0; u < width; u++) {
        image.data.set([...colourAt(this.place(cursor, u, v)), 255], 4 * (u + width * v));
      }
    }
    const voxels = Object.assign(document.createElement("canvas"), { width, height });
    voxels.getContext("2d").putImageData(image, 0, 0);

    const context = this.canvas.getContext("2d"), side = this.canvas.width;
    context.resetTransform();
    context.clearRect(0, 0, side, side);
    context.setTransform(this.pixels[0], 0, 0, -this.pixels[1], this.origin[0], side - this.origin[1]);
    context.imageSmoothingEnabled = false;
    context.drawImage(voxels, 0, 0);
    const [thinU, thinV] = this.pixels.map((pixels) => 2 / pixels);
    for (const outline of outlines) {
      const at = (u, v) => u >= 0 && v >= 0 && u < width && v < height && outline(this.place(cursor, u, v));
      for (let v = 0; v < height; v++) {
        for (let u = 0; u < width; u++) {
          const colour = at(u, v);
          if (!colour) continue;
          context.fillStyle = colour;
          if (at(u - 1, v) !== colour) context.fillRect(u, v, thinU, 1);
          if (at(u + 1, v) !== colour) context.fillRect(u + 1, v, -thinU, 1);
          if (at(u, v - 1) !== colour) context.fillRect(u, v, 1, thinV);
          if (at(u, v + 1) !== colour) context.fillRect(u, v + 1, 1, -thinV);
        }
      }
    }
    // The cross hair leaves its own voxel clear.
    const [u, v] = this.axes.map((each) => cursor[each]);
    context.fillStyle = "#ffffff90";
    context.fillRect(u + 2, v + 0.5 - thinV / 2, width, thinV);
    context.fillRect(u - 1, v + 0.5 - thinV / 2, -width, thinV);
    context.fillRect(u + 0.5 - thinU / 2, v + 2, thinU, height);
    context.fillRect(u + 0.5 - thinU / 2, v - 1, thinU, -height);
  }
}

class Viewer {
  constructor(root, scan) {
    Object.assign(this, { scan, find: (selector) => root.querySelector(selector) });
    this.controls = this.find("form").elements;
    this.sliders = [...root.querySelectorAll(".planes input")];
    this.planes = [...root.querySelectorAll("canvas")].map((each, axis) => new Plane(scan, axis, each));
    for (const { title, stamp } of scan.layers) {
      add(this.controls.layer, "option", stamp ? `${title} (${stamp})` : title);
    }
    this.cursor = this.centre = scan.start;
    this.listen();
    this.chooseLayer();
    this.move(this.cursor);
  }

  listen() {
    this.find("form").onsubmit = (event) => event.preventDefault();
    this.find("form").oninput = ({ target }) => {
      if (target.name === "layer") this.chooseLayer();
      if (target.name === "zoom") this.centre = this.cursor;
      this.move(this.cursor);
    };
    this.planes.forEach((plane, axis) => {
      const slider = this.sliders[axis];
      slider.max = this.scan.shape[axis] - 1;
      slider.oninput = () => this.move(this.cursor.with(axis, slider.valueAsNumber));
      plane.canvas.onwheel = (event) => {
        event.preventDefault();
        slider.valueAsNumber -= Math.sign(event.deltaY);
        slider.oninput();
      };
      plane.canvas.onpointerdown = plane.canvas.onpointermove = (event) => {
        const place = plane.under(event, this.cursor);
        if (place && event.buttons === 1) this.move(place);
        else this.read(place ?? this.cursor);
      };
      plane.canvas.onpointerleave = () => this.read(this.cursor);
    });
  }

  chooseLayer() {
    this.layer = this.scan.layers[this.controls.layer.selectedIndex];
    [this.controls.low.value, this.controls.high.value] = this.layer.limits;
    const colours = this.scan.scales[this.layer.scale];
    this.find(".bar").style.background = `linear-gradient(to right, ${colours})`;
    this.find(".stamp").textContent = this.layer.stamp;
  }

  move(cursor) {
    const { scan, controls } = this, outlines = [], colourAt = this.colouring();
    if (controls.mask.checked) outlines.push((place) => scan.row(place) >= 0 && MASK_COLOUR);
    for (const { title, colours, positions } of scan.segmentations) {
      if (controls[title].checked) outlines.push((place) => colours[positions[scan.row(place)]]);
    }
    this.cursor = cursor;
    this.planes.forEach((plane, axis) => {
      this.sliders[axis].value = cursor[axis];
      plane.frame(Number(controls.zoom.value), this.centre);
      plane.draw(cursor, colourAt, outlines);
    });
    this.read(cursor);
    this.describe(cursor);
  }

  colouring() {
    const { scan, controls, layer } = this, opacity = controls.opacity.valueAsNumber;
    const scale = scan.scales[layer.scale].map(channels), failed = channels(scan.failedColour);
    const [low, high] = [controls.low, controls.high].map((end) => end.value * 10 ** layer.decimals);
    const flags = controls.flags.checked && scan.flags.colours.map((each) => each && channels(each));
    const within = controls.cartilage.checked && scan.cartilage;
    const dimming = controls.dim.checked && layer.isDimmed && scan.flags;
    return (place) => {
      const grey = (255 * scan.anatomy[scan.offset(place)]) / (GREYS - 1), row = scan.row(place);
      const flag = flags && flags[scan.flags.positions[row]], value = layer.values[row];
      if (flag) return flag;
      if (row < 0 || (within && !within[row]) || (value === UNKNOWN && layer.mayBeEmpty)) {
        return [grey, grey, grey];
      }
      const share = Math.min(Math.max((value - low) / (high - low) || 0, 0), 1);
      const colour = value === UNKNOWN ? failed : scale[Math.round(share * (scale.length - 1))];
      const isDim = dimming && value !== UNKNOWN && dimming.colours[dimming.positions[row]];
      return colour.map((channel) => grey + opacity * ((isDim ? scan.dimmed : 1) * channel - grey));
    };
  }

  read(place) {
    const { scan, layer } = this, row = scan.row(place);
    const millimetres = transformed(scan.toWorld, place).map((each, axis) => {
      return `${["LR", "PA", "IS"][axis][Number(each >= 0)]} ${Math.abs(each).toFixed(1)}`;
    });
    const flag = scan.flags?.positions[row];
    this.find(".value").textContent = `${layer.title}: ${valueText(layer, row)}`;
    this.find(".place").textContent = [
      `voxel ${transformed(scan.toVoxel, place).join(" ")}`,
      `${millimetres.join(", ")} mm`,
      ...scan.segmentations.map(({ names, positions }) => names[positions[row]]),
      scan.flags?.colours[flag] && `flagged: ${scan.flags.names[flag]}`,
    ].filter(Boolean).join(" · ");
  }

  // Every map's value at the chosen voxel, and its curves.
  describe(place) {
    const { scan } = this, row = scan.row(place);
    const parts = ["svg", ".legend", "figcaption", ".values"].map(this.find);
    const [svg, legend, caption, values] = parts;
    for (const part of parts) part.replaceChildren();
    const curves = row >= 0 && curvesAt(scan, row);
    svg.style.display = curves ? "" : "none";
    if (row < 0) return;
    for (const layer of scan.layers) {
      const line = add(values, "div", "", { class: layer.stamp ? "prior" : "", title: layer.stamp });
      add(line, "span", layer.title + (layer.stamp ? " †" : ""));
      add(line, "span", valueText(layer, row));
    }
    if (curves) {
      plotCurves(svg, legend, curves);
      caption.append(`Measured (dots) and fitted (lines) signals, ${curves.of}. `);
    } else if (scan.regionCurves) {
      caption.append("This file holds no curves for this voxel or its region. ");
    }
    if (scan.canPlotVoxels) {
      const voxel = transformed(scan.toVoxel, place).join(" ");
      caption.append("To plot this voxel: ");
      add(caption, "code", `mcbts-tools plot-voxel OUTPUT_DIR ${scan.name} ${voxel}`);
    }
  }
}

for (const root of document.querySelectorAll(".viewer")) {
  loadScan(root.querySelector("script").textContent).then((scan) => {
    new Viewer(root, scan);
    root.hidden = false;
  });
}
