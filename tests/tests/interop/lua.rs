//! Scripts give the same results and the same errors as in Redis.

use slotwise_tests::{Client, Node};

/// Shows any Lua value as text, with tables in a fixed order.
const SHOW: &str = r#"
local function show(value)
  if type(value) == 'string' then return (value:gsub('[^ -~]', function(c) return '\\' .. c:byte() end)) end
  if type(value) == 'number' then return value ~= value and 'nan' or string.format('%.17g', value) end
  if type(value) ~= 'table' then return type(value) == 'boolean' and tostring(value) or type(value) end
  local parts = {}
  value.ignore_error_stats_update = nil -- Redis's own bookkeeping.
  for key, item in pairs(value) do parts[#parts + 1] = show(key) .. '=' .. show(item) end
  table.sort(parts)
  return '{' .. table.concat(parts, ',') .. '}'
end
"#;

const EXPRESSIONS: &[&str] = &[
    "cjson.encode({1, 2.5, 'a/\\0\\127\\255\"\\n', true, cjson.null, {}, {a = {}}})",
    "cjson.encode({1e14, 1e15, 123456789012345678, 0.1, 1/3, 1e-5, 0.0001, -1.5e300})",
    "cjson.encode({[1] = 1, [5] = 2}), cjson.encode({[0] = 1}), cjson.encode({[1.5] = 1})",
    "cjson.encode({[1] = 1, [100] = 2})",
    "cjson.encode({[true] = 1})",
    "cjson.encode(0/0)",
    "cjson.encode(type)",
    "cjson.encode()",
    "cjson.new().encode_sparse_array(true, 3), cjson.encode_max_depth()",
    "cjson.decode('[\"\\\\ud83d\\\\ude00\\\\u00e9\\\\/\", null, -0.5E+2, {\"a\": []}]')",
    "cjson.decode('[0x1f, +1, 01, Infinity, -inf, nan, 1.]')",
    "cjson.decode('')",
    "cjson.decode('[1,]')",
    "cjson.decode('[1 2]')",
    "cjson.decode('{\"a\" 1}')",
    "cjson.decode('{1: 1}')",
    "cjson.decode('\"abc')",
    "cjson.decode('\"\\\\ud83d\"')",
    "cjson.decode('\"\\\\q\"')",
    "cjson.decode('tru')",
    "cjson.decode('-')",
    "cjson.decode('1 1')",
    "cjson.decode(('['):rep(1001))",
    "cjson.decode(nil)",
    "cmsgpack.pack(0, 127, 128, 65536, 2^32, 2^63, -32, -33, -129, -2^31 - 1, 0.5, 0.1, 1/0)",
    "cmsgpack.pack({}, {1, nil, 3}, {a = true}, nil, ('x'):rep(32), type)",
    "cmsgpack.unpack(cmsgpack.pack({1, {a = -200}}, 'b', -2^40, 0.25))",
    "cmsgpack.unpack_limit(cmsgpack.pack(1, 2, 3), 1, 1)",
    "cmsgpack.unpack('\\221\\255\\255\\255\\255')",
    "cmsgpack.unpack('\\193')",
    "cmsgpack.unpack_one('a', 5)",
    "struct.pack('>bhI3<lfd', -1, 258, 65536, -2, 1.5, 0.1)",
    "struct.pack('!4 b i x s c2 c0', 1, 2, 'ab', 'cde', 'fg')",
    "struct.unpack('>hBc0s<i3', '\\255\\254\\2abcd\\0\\255\\255\\255')",
    "struct.unpack('b', 'abc', 3)",
    "struct.unpack('i', 'a')",
    "struct.unpack('s', 'a')",
    "struct.size('!bdc3'), struct.size('bi2')",
    "struct.pack('y', 1)",
    "struct.pack('i33', 1)",
    "bit.tobit(2^32 + 5), bit.tobit(2.5), bit.bnot(0), bit.band('7', 3, 2), bit.bswap(1)",
    "bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-256, 4), bit.rol(-2, 1), bit.ror(1, 1)",
    "bit.tohex(255), bit.tohex(-1, -4), bit.tohex(0x1234, 2)",
    "bit.band({})",
    "math.randomseed(7), math.random(), math.random(100), math.random(-5, 5)",
    "math.random(0)",
    "redis.error_reply('bad'), redis.error_reply('-MY code'), redis.status_reply('x')",
    "redis.call('ping'), redis.pcall('get'), redis.call('get', 'none'), redis.sha1hex('a')",
    "redis.call('echo', 0.5), redis.call('echo', 1e15), redis.call('echo', -3)",
    "pcall(redis.call, 'incrby', 'a', 'b')",
    "xpcall(function() redis.call('nope') end, function(problem) return problem end)",
    "pcall(error, {code = 1})",
    "coroutine.resume(coroutine.create(function() coroutine.yield(redis.call('ping')) end))",
    "loadstring('return type(redis)')(), rawget(_G, 'nothing'), type(rawget(_G, 'cjson'))",
    "unpack({1, 2, 3}, 2), ('a,b'):find(',', 1, true), ('abc'):gsub('b', 'x')",
    "error('plain')",
    "error({err = 'MINE coded'})",
    "redis.call('nope')",
    "nothing",
];

fn evaluate(client: &mut Client, expression: &str) -> String {
    client.call_args(&["EVAL", &format!("{SHOW} return show({{{expression}}})"), "0"])
}

#[test]
fn the_libraries_and_errors_are_those_of_redis() {
    let (ours, theirs) = (Node::slotwise().start(), Node::redis().start());
    let (mut ours, mut theirs) = (ours.client(), theirs.client());
    let differences: Vec<_> = EXPRESSIONS
        .iter()
        .map(|code| (code, evaluate(&mut ours, code), evaluate(&mut theirs, code)))
        .filter(|(_, ours, theirs)| ours != theirs)
        .collect();
    assert!(differences.is_empty(), "{differences:#?}");
}
