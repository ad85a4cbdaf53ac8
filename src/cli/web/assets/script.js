// Every errand works without this. It fills in the slow cards, follows running work, and adds keys.
"use strict";

// Puts the main part of another page, as the server has rendered it, in the place of `target`.
async function load(target, address) {
  const focused = target.contains(document.activeElement) && document.activeElement.getAttribute("href");
  target.setAttribute("aria-busy", "true");
  let part;
  try {
    const text = await (await fetch(address)).text();
    part = new DOMParser().parseFromString(text, "text/html").querySelector("[data-part]");
  } catch {
    part = null;
  }
  if (!part) {
    part = document.createElement("section");
    part.className = "card";
    const line = part.appendChild(document.createElement("p"));
    line.className = "mistake";
    line.textContent = "The server does not answer. Is varvefs web still running?";
  }
  if (target.dataset.again !== undefined && part.matches(".card")) {
    // This is an error in the place of something that is being followed, and it may pass.
    part.dataset.again = 3;
  }
  target.replaceWith(part);
  [...part.querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus();
  prepare(part);
}

function prepare(part) {
  // A chart is one stop for Tab, and the arrow keys move within it.
  [...part.querySelectorAll(".chart a")].reverse().forEach((bar, index) => bar.setAttribute("tabindex", index ? -1 : 0));
  if (part.dataset.again !== undefined) {
    // Somebody may be copying a command.
    const again = () => (document.hidden || !getSelection().isCollapsed ? setTimeout(again, 1000) : load(part, location.href));
    setTimeout(again, 1000 * part.dataset.again);
  }
}

function giveUpOn(media) {
  media.hidden = true;
  media.parentElement.querySelector(".fallback")?.removeAttribute("hidden");
}

document.querySelectorAll("[data-load]").forEach((card) => load(card, card.dataset.load));
document.querySelectorAll("[data-part]").forEach(prepare);

for (const media of document.querySelectorAll(".media > :is(img, audio, video), .thumbnail img")) {
  media.addEventListener("error", () => giveUpOn(media));
  if (media.error || (media.complete && media.currentSrc)) {
    (media.decode?.() ?? Promise.reject()).catch(() => giveUpOn(media));
  }
}

const chosen = document.querySelector(".versions [aria-current]");
if (chosen) {
  const list = chosen.closest("ol");
  list.scrollTop = chosen.offsetTop - list.clientHeight / 2;
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-swap]");
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    load(link.closest("[data-part]"), link.href);
  }
});

// A second click would be turned away, and hide the outcome of the first.
document.querySelector("form[method=post]")?.addEventListener("submit", (event) => {
  const button = event.target.querySelector("button");
  button.disabled = true;
  addEventListener("pageshow", () => (button.disabled = false));
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || target.matches("input, audio, video")) {
    return;
  }
  const among = (selector, step) => {
    const all = [...document.querySelectorAll(selector)];
    return all[all.indexOf(target) + step];
  };
  const rows = ".entry > a, .what > a, .versions li > a";
  const sideways = { ArrowLeft: -1, ArrowRight: 1 }[key];
  const upright = { ArrowUp: -1, ArrowDown: 1 }[key];
  if (key === "/") {
    document.getElementById("search")?.focus();
  } else if (key === " " && target.matches("[role=switch]")) {
    target.click();
  } else if (sideways && target.matches(".chart a")) {
    among(".chart a", sideways)?.focus();
  } else if (sideways && document.querySelector(".viewer")) {
    document.querySelector(sideways < 0 ? "a[rel=prev]" : "a[rel=next]")?.click();
  } else if (upright && target.matches(rows)) {
    among(rows, upright)?.focus();
  } else {
    return;
  }
  event.preventDefault();
});
