// Moves the mean borders along one mode of the shape model.
for (const figure of document.querySelectorAll("figure.modes")) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const mode = figure.querySelector("select");
  const slider = figure.querySelector("input");

  const draw = () => {
    const deviations = Number(slider.value);
    const step = data.modes[mode.value].step;
    figure.querySelector("output").value = `${deviations > 0 ? "+" : ""}${deviations.toFixed(1)}`;
    figure.querySelectorAll(".moved").forEach((line, border) => {
      const points = data.mean[border].map((value, i) => value + deviations * step[border][i]);
      line.setAttribute("points", points.join(" "));
    });
  };

  figure.querySelector(".controls").hidden = false;
  figure.addEventListener("input", draw);
  draw();
}
