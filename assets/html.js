// Shows markup from the server, and reports clicks on elements that have a data-action.
export function render({model}) {
  const root = document.createElement("div")
  root.className = "markup"

  function update() {
    const open = new Map([...root.querySelectorAll("details[data-key]")].map((node) => [node.dataset.key, node.open]))
    const focused = root.getRootNode().activeElement?.dataset?.action
    if (root.querySelector(".term:hover, .term:focus")) showTip(null)
    root.innerHTML = model.content
    explainTerms(root)
    for (const node of root.querySelectorAll("details[data-key]")) {
      node.open = open.get(node.dataset.key) ?? node.open
    }
    for (const node of root.querySelectorAll("[data-action]")) {
      if (node.dataset.action === focused) node.focus()
    }
  }

  // Replacing a button between press and release would swallow the click.
  let pressed = false
  let waiting = false
  function release() {
    pressed = false
    if (waiting) update()
    waiting = false
  }
  root.addEventListener("pointerdown", () => {
    pressed = true
    window.addEventListener("pointerup", () => setTimeout(release), {once: true})
    window.addEventListener("pointercancel", release, {once: true})
  })
  model.on("content", () => (pressed ? (waiting = true) : update()))

  root.addEventListener("click", (event) => {
    const action = event.target.closest("[data-action]")?.dataset.action
    if (action && (!action.startsWith("delete ") || confirm("Your own work here will be lost. Go on?"))) {
      model.send_msg(action)
    }
  })
  for (const name of ["pointerover", "focusin"]) {
    root.addEventListener(name, (event) => showTip(event.target.closest(".term")))
  }
  for (const name of ["pointerleave", "focusout"]) {
    root.addEventListener(name, (event) => event.pointerType === "touch" || showTip(null))
  }
  update()
  return root
}
