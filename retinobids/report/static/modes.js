// Moves the mean borders along one mode of the shape model.
for (const figure of document.querySelectorAll("figure.modes")) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const mode = figure.querySelector("select");
  const slider = figure.querySelector("input");
  const names = figure.querySelectorAll(".name");

  const draw = () => {
    const deviations = Number(slider.value);
    const { step, name, meaning } = data.modes[mode.value];
    const signed = `${deviations > 0 ? "+" : ""}${deviations.toFixed(1)}`;
    figure.querySelector("output").value = signed;
    figure.querySelector(".shown").textContent = `Mode ${name}, at ${signed} SD. ${meaning}`;
    figure.querySelectorAll(".moved").forEach((line, border) => {
      const points = data.mean[border].map((value, i) => value + deviations * step[border][i]);
      line.setAttribute("points", points.join(" "));
      names[border].setAttribute("x", points.at(-2));
      names[border].setAttribute("y", points.at(-1));
    });
  };

  const earlier = remembered.get(figure.dataset.name);
  if (data.modes[earlier?.[0]]) [mode.value, slider.value] = earlier;
  figure.querySelector(".controls").hidden = false;
  figure.addEventListener("input", () => {
    remembered.set(figure.dataset.name, [mode.value, slider.value]);
    draw();
  });
  draw();
}
