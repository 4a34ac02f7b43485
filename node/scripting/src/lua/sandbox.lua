-- Builds the globals that scripts see, and returns the functions that run them.
--
-- Scripts never hold a real library table or the real globals, only empty tables that forward
-- reads. The wrappers below keep it so, and close the holes of Lua 5.1's own library.
local redis, library_redis, describe, locate, is_interrupted = ...

local error, type, tostring, tonumber = error, type, tostring, tonumber
local rawget, rawset, setmetatable, getmetatable = rawget, rawset, setmetatable, getmetatable
local pcall, xpcall, pairs, next, unpack = pcall, xpcall, pairs, next, unpack
local loadstring, setfenv, resume = loadstring, setfenv, coroutine.resume
local byte, concat, gsub = string.byte, table.concat, string.gsub

local READ_ONLY = "Attempt to modify a readonly table"
local BYTECODE_MARK = 27
local MAX_SOURCE_BYTES = 2 ^ 29
local MAX_PATTERN_BRANCHES = 5000
local MAX_UNPACKED = 8000

local behind = {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local function forwarding(real, shown_metatable)
  local meta = { __index = real, __newindex = refuse_write, __metatable = shown_metatable or false }
  local view = setmetatable({}, meta)
  behind[view] = real
  return view, meta
end

local function read_only(real)
  return (forwarding(real))
end

local function strict(real)
  return setmetatable(real, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local function unless_read_only(write)
  return function(target, ...)
    if behind[target] then error(READ_ONLY, 2) end
    return write(target, ...)
  end
end

-- The matcher recurses on the C stack once for each branch of a pattern, without a limit.
local function with_bounded_pattern(search, has_plain_option)
  return function(text, pattern, third, fourth)
    if type(pattern) == "string" and #pattern > MAX_PATTERN_BRANCHES
      and not (has_plain_option and fourth) then
      local _, branches = gsub(pattern, "[?*+-]", "")
      if branches > MAX_PATTERN_BRANCHES then error("pattern too complex", 2) end
    end
    return search(text, pattern, third, fourth)
  end
end

string.find = with_bounded_pattern(string.find, true)
for _, name in pairs({ "match", "gmatch", "gfind", "gsub" }) do
  string[name] = with_bounded_pattern(string[name], false)
end
table.insert = unless_read_only(table.insert)

-- A script that is being killed must not catch that error.
local function settle(ok, ...)
  if ok then return true, ... end
  if is_interrupted() then error((...), 0) end
  return false, describe((...))
end

local function settle_as_text(ok, ...)
  if ok then return true, ... end
  local _, problem = settle(false, ...)
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, type(text) == "string" and text or problem
end

function coroutine.resume(...)
  return settle(resume(...))
end

local globals = strict({
  _VERSION = _VERSION, assert = assert, collectgarbage = collectgarbage, error = error,
  gcinfo = gcinfo, getmetatable = getmetatable, ipairs = ipairs, rawequal = rawequal,
  select = select, tonumber = tonumber, tostring = tostring, type = type,
  rawset = unless_read_only(rawset), setmetatable = unless_read_only(setmetatable),
  redis = read_only(redis),
})
for _, name in pairs({ "string", "table", "math", "coroutine", "bit", "cjson", "cmsgpack", "struct" }) do
  globals[name] = read_only(_G[name])
end
getmetatable("").__metatable = read_only({ __index = globals.string })

local environment, environment_meta = forwarding(globals, read_only({ __index = read_only(globals) }))
globals._G = environment

function globals.pairs(target) return pairs(behind[target] or target) end
function globals.next(target, key) return next(behind[target] or target, key) end
function globals.rawget(target, key) return rawget(behind[target] or target, key) end
function globals.pcall(...) return settle_as_text(pcall(...)) end

function globals.xpcall(body, handler)
  return settle(xpcall(body, function(problem)
    if is_interrupted() then return problem end
    return handler(describe(problem))
  end))
end

-- The original counts its results in a C int, which can overflow.
function globals.unpack(list, first, last)
  if not (first or last) then return unpack(list) end
  local from, to = tonumber(first) or 1, tonumber(last) or type(list) == "table" and #list or 0
  if from > to then return end
  if not (from > -2 ^ 31 and to < 2 ^ 31 - 1 and to - from < MAX_UNPACKED) then
    error("too many results to unpack", 2)
  end
  return unpack(list, first, last)
end

-- Bytecode is not verified, and can escape any sandbox.
function globals.loadstring(source, name)
  if type(source) == "string" then
    if byte(source) == BYTECODE_MARK then return nil, "binary chunks are not allowed" end
    if #source > MAX_SOURCE_BYTES then return nil, "the chunk is too long" end
  end
  local chunk, problem = loadstring(source, name)
  if chunk then return setfenv(chunk, environment) end
  return nil, problem
end

-- All pieces are read first, because the parser does not survive a collection inside its reader.
function globals.load(read, name)
  local pieces = {}
  for piece in read do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return globals.loadstring(concat(pieces), name or "=(load)")
end

local function report(problem)
  return { problem = describe(problem), place = locate() }
end

local library_globals = strict({ redis = read_only(strict(library_redis)) })

return {
  environment = environment,

  run_script = function(script, keys, arguments)
    globals.KEYS, globals.ARGV = keys, arguments
    local ok, result = xpcall(script, report)
    globals.KEYS, globals.ARGV = nil, nil
    return ok, result
  end,

  run_function = function(callback, keys, arguments)
    return xpcall(function() return (callback(keys, arguments)) end, report)
  end,

  run_library = function(library)
    environment_meta.__index = library_globals
    local ok, result = xpcall(library, report)
    environment_meta.__index = globals
    return ok, result
  end,
}
