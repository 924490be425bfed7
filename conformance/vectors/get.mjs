// Fills a folder with the public vectors: node get.mjs BASE_URL FOLDER. `conformance/get-vectors` is the command.
// Files are read from git's objects. Nothing is checked out, built or run.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { SOURCES, UNAVAILABLE } from './sources.mjs'

/** Lists the tests to skip, for `conformance/run`. It also marks a folder as one that may be replaced. */
const NOT_RUN = 'not-run.tsv'

/** One commit of a repository, of which only the files that are read are downloaded. */
class Snapshot {
  constructor(gitDir, url, commit) {
    this.gitDir = gitDir
    this.git(['init', '--quiet', '--bare', '--template='])
    this.git(['remote', 'add', 'origin', url])
    this.fetch([commit], '--depth=1')
    const entries = this.git(['ls-tree', '-r', '-z', commit]).toString().matchAll(/(\d+) \w+ (\w+)\t([^\0]+)\0/g)
    // Regular files only: no links and no submodules.
    this.blobs = new Map([...entries].filter(([, mode]) => mode.startsWith('100')).map(([, , id, path]) => [path, id]))
  }

  git(args, lines = []) {
    const input = lines.map((line) => `${line}\n`).join('')
    const env = { ...process.env, GIT_TERMINAL_PROMPT: '0' }
    return execFileSync('git', ['--git-dir', this.gitDir, ...args], { input, env, stdio: 'pipe', maxBuffer: 2 ** 28 })
  }

  fetch(ids, ...flags) {
    const fetch = ['fetch', '--quiet', '--no-tags', '--no-auto-gc', '--filter=blob:none', ...flags, '--stdin', 'origin']
    this.git(['-c', 'fetch.negotiationAlgorithm=noop', ...fetch], ids)
  }

  /** The names of the files below a folder. */
  list(folder) {
    const paths = [...this.blobs.keys()].filter((path) => path.startsWith(folder))
    if (paths.length === 0) throw new Error(`it has no folder ${folder}`)
    return paths.map((path) => path.slice(folder.length))
  }

  /** The contents of these files, by path. They come in one request. */
  read(paths) {
    const absent = paths.find((path) => !this.blobs.has(path))
    if (absent) throw new Error(`it has no file ${absent}`)
    const ids = paths.map((path) => this.blobs.get(path))
    this.fetch(ids)
    const output = this.git(['cat-file', '--batch=%(objectsize)'], ids)
    const contents = new Map()
    let position = 0
    for (const path of paths) {
      const start = output.indexOf('\n', position) + 1
      const size = Number(output.toString('ascii', position, start))
      if (Number.isNaN(size)) throw new Error(`${path} did not arrive`)
      contents.set(path, output.subarray(start, start + size))
      position = start + size + 1
    }
    return contents
  }
}

const isFolder = (path) => path.endsWith('/')

/** A `copy` rule as one `{ from, to }` for each file. */
function expand(snapshot, { from, to, only, except = [] }) {
  if (!isFolder(from)) return [{ from, to }]
  const isAmong = (name, list) => list.some((entry) => (isFolder(entry) ? name.startsWith(entry) : name === entry))
  const names = snapshot.list(from).filter((name) => (only ? isAmong(name, only) : !isAmong(name, except)))
  return names.map((name) => ({ from: from + name, to: to + name }))
}

/** The files that one source gives, as pairs of a path and its contents. */
function filesOf(snapshot, { copy = [], derive = [] }) {
  const copies = copy.flatMap((rule) => expand(snapshot, rule))
  const contents = snapshot.read([...copies, ...derive].map(({ from }) => from).filter((path) => !isFolder(path)))
  const input = (path) => (isFolder(path) ? snapshot.list(path) : contents.get(path).toString())
  return [...copies.map(({ from, to }) => [to, contents.get(from)]), ...derive.map((rule) => [rule.to, rule.with(input(rule.from))])]
}

function getSource(base, source, work, staged) {
  const url = `${base}/${source.repository}`
  try {
    const files = filesOf(new Snapshot(join(work, source.commit), url, source.commit), source)
    for (const [path, contents] of files) {
      mkdirSync(dirname(join(staged, path)), { recursive: true })
      writeFileSync(join(staged, path), contents)
    }
    console.log(`${source.repository} at ${source.commit.slice(0, 10)}: ${files.length} ${files.length === 1 ? 'file' : 'files'}`)
  } catch (error) {
    throw new Error(`cannot get ${url} at ${source.commit}: ${error.stderr?.toString().trim() || error.message}`, { cause: error })
  }
}

/** The folder changes only once every source has come. */
function main(base, folder) {
  if (existsSync(folder) && readdirSync(folder).length > 0 && !existsSync(join(folder, NOT_RUN))) {
    throw new Error(`${folder} has files that this command did not put there: name a new or empty folder`)
  }
  mkdirSync(dirname(folder), { recursive: true })
  const work = mkdtempSync(`${folder}.partial-`)
  try {
    const staged = join(work, 'vectors')
    for (const source of SOURCES) getSource(base, source, work, staged)
    writeFileSync(join(staged, NOT_RUN), UNAVAILABLE.map(({ test, set }) => `${test}\t${set}\n`).join(''))
    rmSync(folder, { recursive: true, force: true })
    renameSync(staged, folder)
  } finally {
    rmSync(work, { recursive: true, force: true })
  }
  console.log(`\nThe vectors are in ${folder}. These sets cannot be had, and will be reported as not run:`)
  for (const { set, why } of UNAVAILABLE) console.log(`  ${set}: ${why}`)
}

try {
  main(process.argv[2].replace(/\/+$/, ''), resolve(process.argv[3]))
} catch (error) {
  console.error(`conformance/get-vectors: ${error.message}`)
  process.exitCode = 1
}
