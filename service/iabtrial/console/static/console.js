// Conveniences only: every page works without this script.
"use strict";

const all = (selector, root = document) => root.querySelectorAll(selector);

// A date in digits alone reads differently on each side of the Atlantic, so the month is always a word.
const localTime = new Intl.DateTimeFormat("en-GB", {
  day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short",
});
for (const time of all("time")) {
  time.title = time.textContent;
  time.textContent = localTime.format(new Date(time.dateTime));
}

for (const button of all("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

for (const button of all("[data-copy]")) {
  // Otherwise a reload would send the form again, and replace the secret that was just handed out.
  history.replaceState(null, "", document.getElementById("onward").href);
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById("secret").textContent);
    button.textContent = "Copied";
  });
}

for (const field of all("[data-when]")) {
  const form = field.closest("form");
  const isMet = (condition) => {
    const [name, values] = condition.split("=");
    const other = form.elements[name];
    return !other || values.split(" ").includes(other.value);
  };
  const update = () => {
    field.hidden = !field.dataset.when.split("&").every(isMet);
    for (const control of all("input, select, textarea", field)) control.disabled = field.hidden;
  };
  form.addEventListener("change", update);
  addEventListener("pageshow", update);
  update();
}

for (const select of all("[data-by-trial]")) {
  const trial = select.form.elements.trial_id;
  if (!trial) continue;
  const sites = new Map(Object.entries(JSON.parse(select.dataset.byTrial)));
  const [empty, ...options] = select.options;
  const update = () => {
    const chosen = select.value;
    const offered = options.filter((option) => sites.get(trial.value)?.includes(option.value));
    select.replaceChildren(empty, ...offered);
    select.value = offered.some((option) => option.value === chosen) ? chosen : "";
  };
  trial.addEventListener("change", update);
  addEventListener("pageshow", update);
  update();
}

// The service never does a thing twice, but the answer to a second click would say that it was already done.
for (const form of all("form[method=post]")) {
  let sent = -Infinity;
  form.addEventListener("submit", (event) => {
    const repeated = performance.now() - sent < 5000;
    if (repeated || (form.dataset.confirm && !confirm(form.dataset.confirm))) event.preventDefault();
    else sent = performance.now();
  });
}

// A page restored by the back button may be out of date, or left from someone who has since signed out.
addEventListener("pageshow", (event) => event.persisted && location.reload());

document.getElementById("errors")?.focus();
