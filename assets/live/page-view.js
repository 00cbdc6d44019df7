// A live view on the page. The server sends the scene once, and its full verdict after each release.
import {explainTerms} from "../terms.js"
import {html} from "./dom.js"
import {unpack} from "./result.js"
import {pageSliders, rendering} from "./shared.js"
import {LiveView} from "./view.js"

export function render({model, view}) {
  const signal = rendering(view)
  const live = new LiveView(model.kind, pageSliders, signal, (names) => model.send_msg(`choose ${JSON.stringify(names)}`))
  const changes = {
    heading() {
      live.parts.heading.innerHTML = model.heading // Python has escaped it
      explainTerms(live.parts.heading)
    },
    verdict() {
      live.judged = [JSON.parse(model.verdict)]
      live.follow()
    },
    scene: () => live.show(unpack(model.scene)),
  }
  live.show(unpack(model.scene))
  changes.heading()
  changes.verdict()
  for (const [name, apply] of Object.entries(changes)) model.on(name, () => signal.aborted || apply())
  live.node.onclick = (event) => {
    const action = event.target.closest("[data-action]")?.dataset.action
    if (action) model.send_msg(action)
  }
  return html("div", {class: "markup"}, live.node)
}
