// What the two views draw: priors above posteriors, and the comparison of intervals.
import {heightAt} from "./figure.js"
import {dictatorial, total} from "./pooling.js"
import {outline, Result} from "./result.js"

export const OTHER_RULES = {linear: ["Linear", "dashed"], log: ["Logarithmic", "dotdash"], poe: ["Product of experts", "dotted"]}
const LIVE = "Melded, at the sliders"

const drawn = (curve, style) => (curve ? [{...curve, ...style}] : [])

// High enough for every curve, but not for a spike at a bound.
function ceiling(curves, axis) {
  const [low, high] = axis.window
  const inner = [0.03, 0.97].map((share) => axis.back(axis.start + share * (axis.end - axis.start)))
  const peaks = curves.filter(Boolean).map((curve) => {
    const peak = (a, b) => Math.max(heightAt(curve, a), heightAt(curve, b), ...curve.y.filter((_, i) => curve.x[i] >= a && curve.x[i] <= b))
    return Math.min(peak(low, high), 1.25 * peak(...inner) || Infinity)
  })
  return 1.03 * Math.max(0, ...peaks.filter(Number.isFinite)) || 1
}

// A y axis that holds whatever the sliders reach, so that it can stay still.
function panel(axes, reached, parts) {
  return axes[1] ? {y: axes[1], ...parts} : {top: ceiling([...reached(), ...parts.fixed], axes[0]), ...parts}
}

// Where the move began. It is drawn once, and kept until the next move.
function ghost(view, make) {
  let [made, from] = [[], null]
  return () => {
    if (from !== view.before) [made, from] = [view.before ? make(view.before) : [], view.before]
    return made
  }
}

const ghostly = ({scene}) => ({name: "ghost", label: "Before the move", colour: scene.colours.melded, opacity: 0.45, dash: "dashed"})

function meldedStyle({scene, trusted}) {
  return trusted ? {name: "melded", colour: scene.colours.melded} : {name: "doubted", colour: scene.colours.neutral}
}

function priorPanel(view, axes) {
  const {scene} = view
  const fixed = scene.submodels.flatMap(({name, colour}, m) => {
    const {proper, components} = scene.priors[m]
    const has = proper && axes.every((axis) => components.includes(axis.component))
    return drawn(has && new Result(scene, dictatorial(m, scene.priors.length)).prior(axes), {name: `submodel ${m}`, label: name, colour, width: 2.5})
  })
  const otherRules = ({rule: own, weights}) => Object.entries(OTHER_RULES).flatMap(([rule, [label, dash]]) => {
    const other = new Result(scene, {rule, weights: weights.map((w) => ({poe: 1, linear: w / total(weights)})[rule] ?? w)})
    return drawn(rule !== own && !other.refusal && other.prior(axes), {name: rule, label, dash, colour: scene.colours.neutral, width: 1.4})
  })
  const before = ghost(view, (result) => drawn(!result.refusal && result.prior(axes), ghostly(view)))
  const live = () => {
    if (!view.now || view.now.refusal) return []
    const pool = drawn(view.now.prior(axes), {name: "pool", label: "Pooled", colour: scene.colours.melded, width: 3.5, fill: true})
    return [...(view.options.rules && !axes[1] ? otherRules(view.now.pool) : []), ...before(), ...pool]
  }
  const note = axes.some((axis) => axis.component === null) ? "Only the link has a pooled prior" : ""
  return panel(axes, () => view.span.map((result) => result.prior(axes)), {title: "Prior", share: 0.8, note, fixed, live})
}

function posteriorPanel(view, axes, {prior, ...titles}) {
  const fixed = view.others.flatMap((other) => drawn(outline(other, axes), {label: other.label, colour: other.colour, dash: other.dash, width: 1.6}))
  const before = ghost(view, (result) => drawn(view.trusts(result) && result.melded(axes), ghostly(view)))
  const pooled = {name: "pool", label: "Pooled prior", colour: view.scene.colours.melded, dash: "dotted"}
  const own = prior ? view.ownPrior(axes) : [] // not among the fixed, since its spike must not flatten the posterior
  const live = () => [
    ...own,
    ...drawn(prior && view.now && !view.now.refusal && view.now.prior(axes), pooled),
    ...before(),
    ...drawn(view.now?.melded(axes), {label: "Melded", width: axes[1] ? 3 : 4, fill: true, ...meldedStyle(view)}),
  ]
  const reached = () => view.span.filter((result) => !result.posterior?.gap).map((result) => result.melded(axes))
  return panel(axes, reached, {...titles, fixed, live})
}

function meldedInterval(view, axis, row) {
  const [interval, {name, colour}] = [view.now?.interval(axis), meldedStyle(view)]
  return interval ? [{name: `${name} interval`, interval, row, colour, width: 4.5, label: LIVE + (view.trusted ? "" : " (unreliable)")}] : []
}

export function meldPanels(view, axes) {
  const prior = priorPanel(view, axes)
  if (!view.scene.draws.length) return [prior]
  const panels = [prior, posteriorPanel(view, axes, {title: "Posterior", subtitle: axes[1] ? "" : "Thin lines: each submodel alone"})]
  if (axes[1]) return panels
  const before = ghost(view, (result) => {
    const interval = view.trusts(result) && result.interval(axes[0])
    return interval ? [{...ghostly(view), name: "ghost interval", interval, row: 1}] : []
  })
  return [...panels, {rows: 2, fixed: [], live: () => [...before(), ...meldedInterval(view, axes[0], 0)]}]
}

export function comparePanels(view, axes) {
  const densities = view.options.densities ? [posteriorPanel(view, axes, {prior: true})] : []
  if (axes[1]) return densities
  const [{name}, first] = [axes[0], Math.min(view.scene.draws.length, 1)]
  const fixed = view.others
    .filter((other) => other.intervals[name])
    .map(({label, colour, intervals}, k) => ({name: "row", label, colour, interval: intervals[name], row: first + k}))
  return [...densities, {rows: first + fixed.length, labelled: true, fixed, live: () => meldedInterval(view, axes[0], 0)}]
}
