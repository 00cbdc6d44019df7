// Saves each file that the server sends.
export function render({model}) {
  model.on("msg:custom", ({name, content}) => {
    const text = atob(content)
    const bytes = new Uint8Array(text.length)
    for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k)
    const link = document.createElement("a")
    link.href = URL.createObjectURL(new Blob([bytes], {type: "application/octet-stream"}))
    link.download = name
    link.click()
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000)
  })
  return document.createElement("span")
}
