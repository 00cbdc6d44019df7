// The header's buttons, the cookie, the address bar, and the way back after a lost connection.
const YEAR = 365 * 24 * 3600
const ADDRESS_MS = 300 // Safari allows a hundred changes of address in thirty seconds
const RETRY_MS = 1500

function releaseTab(event) {
  if (event.key !== "Tab") return
  const editor = event.composedPath().find((node) => node.env?.editor)?.env.editor
  editor?.commands.removeCommands(["indent", "outdent"])
}

// On each paint, Bokeh asks the page for over a thousand --bk- style variables. Only large type needs one.
function answerStyleLookups(model) {
  try {
    const {prototype} = Bokeh.require("core/visuals/visual").VisualProperties
    prototype._get_css_value = (name) => (name === "text-font-size" && model.presenting ? "17px" : "")
  } catch {} // another release of Bokeh is only slower, and keeps its small labels
}

export function render({model, view}) {
  answerStyleLookups(model)
  document.cookie = `${model.cookie}; path=/; max-age=${YEAR}; samesite=lax`
  const root = document.createElement("div")
  root.className = "window"
  root.innerHTML = `<span role="alert"></span><button>Copy link</button><button>Large type</button>`
  const [alert, share, present] = root.children

  const address = () => `${location.pathname}?${model.query}&tab=${model.tab}${model.presenting ? "&present=1" : ""}`
  let timer = null
  function write() {
    timer = null
    history.replaceState(null, "", address())
  }
  model.on(["query", "tab", "presenting"], () => (timer ??= setTimeout(write, ADDRESS_MS)))
  write()

  share.title = "Anyone with the link gets a copy of this study and of the run on show"
  share.onclick = async () => {
    const link = location.origin + address()
    try {
      await navigator.clipboard.writeText(link)
      share.textContent = "Copied"
      setTimeout(() => (share.textContent = "Copy link"), 2000)
    } catch {
      prompt("Copy this link", link) // there is no clipboard over plain HTTP
    }
  }

  function resize() {
    present.setAttribute("aria-pressed", model.presenting)
    document.documentElement.style.fontSize = model.presenting ? "21px" : ""
    document.documentElement.style.setProperty("--story", model.presenting ? "none" : "")
  }
  present.title = "Presentation mode, for the back of the room"
  present.onclick = () => (model.presenting = !model.presenting)
  model.on("presenting", resize)
  resize()

  // The code editor would take Tab for indenting, and trap a keyboard user.
  document.addEventListener("keydown", releaseTab, true)

  // A new session starts from the address and the cookie, so a reload mends a drop and a restart alike.
  async function retry() {
    const probe = document.querySelector("script[src*='static/']").src
    const answer = await fetch(probe, {method: "HEAD", cache: "no-store"}).catch(() => null)
    if (!answer?.ok) return setTimeout(retry, RETRY_MS)
    write()
    location.reload()
  }
  let leaving = false
  window.addEventListener("pagehide", () => (leaving = true))
  window.addEventListener("pageshow", (event) => event.persisted && location.reload())
  view.model.document.on_event("connection_lost", () => {
    alert.textContent = "Connection lost. Your work is saved, and this page will come back by itself."
    setTimeout(() => leaving || retry(), RETRY_MS)
  })
  return root
}
