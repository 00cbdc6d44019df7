// What the page's components share. Each is a module of its own, so it hangs on the window.
import {Sliders} from "./controls.js"

export const pageSliders = (globalThis.meldappSliders ??= new Sliders())
const renderings = new Map()

// Panel renders a component again when it moves, and keeps the old listeners. This signal ends them.
export function rendering(view) {
  renderings.get(view.model.id)?.abort()
  renderings.set(view.model.id, new AbortController())
  return renderings.get(view.model.id).signal
}
