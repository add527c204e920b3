"""The style sheet of the report, for wide and narrow windows and for paper."""

_WORD_COLUMNS = ", ".join(f".w{n} tr > :nth-child({n})" for n in range(1, 10))

STYLE = (
    f"{_WORD_COLUMNS} {{ text-align: left }}"
    + """
:root { color-scheme: light; --line: #d5dae0; --soft: #f4f6f8; --dim: #4d5761; --accent: #17558c }
* { box-sizing: border-box }
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1f24; background: #fff; max-width: 70rem;
  margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .8rem; padding-bottom: .3rem;
  border-bottom: 2px solid var(--line) }
header p { margin: .3rem 0 .6rem; color: var(--dim) }
nav { display: flex; flex-wrap: wrap; gap: .1rem 1.1rem; font-size: .9rem }
a { color: var(--accent) }
dl { display: grid; grid-template-columns: 9rem minmax(0, 1fr); gap: .35rem 1rem; margin: 0 }
dt { font-weight: 600 } dd { margin: 0 }
.verdict, .warnings { margin: 0 0 .8rem; padding: .6rem 1rem; background: var(--soft);
  border-left: 4px solid var(--accent) }
.doubt, .warnings { background: #fff6e0; border-color: #c77700 }
.warnings { padding-left: 2.2rem }
.numbers { display: flex; flex-wrap: wrap; gap: .8rem; margin-bottom: 1rem }
.numbers div { flex: 1 1 9rem; padding: .6rem .9rem; background: var(--soft); border-radius: 6px }
.numbers dt { font-size: .85rem; font-weight: 400; color: var(--dim) }
.numbers dd { font-size: 1.45rem; font-weight: 600 }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; margin-bottom: 1rem }
figure { flex: 1 1 26rem; min-width: 0; margin: 0; padding: .8rem; display: flex;
  flex-direction: column; border: 1px solid var(--line); border-radius: 6px }
figure img { width: 100%; height: auto; max-width: 40rem; max-height: 42rem; object-fit: contain;
  margin: auto }
figure.scene { flex-basis: 20rem } .scene img { max-height: 26rem }
figure.wide { flex-basis: 100% } .wide img { max-width: 56rem; max-height: 44rem }
figcaption { margin-bottom: .5rem }
figcaption span, .note { display: block; margin: .2rem 0; font-size: .875rem; color: var(--dim) }
details { margin: .7rem 0 } summary { cursor: pointer; font-weight: 600 }
summary span { font-weight: 400; color: var(--dim) }
.scroll { overflow: auto; max-height: 32rem; width: fit-content; max-width: 100%;
  margin-top: .4rem; border: 1px solid var(--line); border-radius: 6px }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .25rem .75rem; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #e9edf1; white-space: normal; vertical-align: bottom }
tbody tr:nth-child(even) { background: var(--soft) }
pre { margin: .4rem 0; padding: .8rem; background: var(--soft); font-size: .8rem;
  white-space: pre-wrap; max-height: 32rem; overflow: auto }
.methods { max-width: 52rem; font-family: Georgia, serif; font-size: 1.05rem }
@media (max-width: 36rem) {
  dl { grid-template-columns: minmax(0, 1fr); gap: 0 } dl > dd { margin-bottom: .5rem }
  figure { padding: .5rem } th { white-space: nowrap }
}
@media print {
  body { max-width: none; padding: 0; font-size: 10pt } nav { display: none }
  figure, figure.scene { flex-basis: 45%; break-inside: avoid } figure img { max-height: 9cm }
  h2, summary { break-after: avoid } tr { break-inside: avoid }
  .scroll, pre { max-height: none; overflow: visible; border: 0 }
  th, td { position: static; padding: .1rem .3rem; font-size: 8pt; white-space: normal }
}
"""
)
