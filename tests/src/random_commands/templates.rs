//! The shapes of the data commands.
//!
//! `[ a ]` is optional, `( a | b )` is a choice, `{ a }` repeats a few times, `{{ a }}` repeats
//! often enough to outgrow a packed collection, and `<name>` is a random argument of that kind.

pub const STRINGS: &[&str] = &[
    "SET <string> <value> [ ( NX | XX ) ] [ GET ] [ ( EX <ttl> | PXAT <ms-time> | KEEPTTL ) ]",
    "( SETNX | GETSET | APPEND ) <string> <value>",
    "( SETEX | PSETEX ) <string> <ttl> <value>",
    "( GET | GETDEL | STRLEN | INCR | DECR ) <string>",
    "GETEX <string> [ ( PERSIST | PX <ttl> | EXAT <time> ) ]",
    "( INCRBY | DECRBY ) <string> <integer>",
    "INCRBYFLOAT <string> <float>",
    "( GETRANGE | SUBSTR ) <string> <index> <index>",
    "SETRANGE <string> <count> <value>",
    "MGET { <key> }",
    "( MSET | MSETNX ) { <string> <value> }",
    "LCS <string> <string> [ ( LEN | IDX [ MINMATCHLEN <count> ] [ WITHMATCHLEN ] ) ]",
];

pub const KEYS: &[&str] = &[
    "( DEL | UNLINK ) <key> [ <key> ]",
    "( EXISTS | TOUCH ) { <key> }",
    "( TYPE | TTL | PTTL | EXPIRETIME | PEXPIRETIME | PERSIST ) <key>",
    "EXPIREAT <key> <time> [ ( NX | XX | GT | LT ) ]",
    "PEXPIREAT <key> <ms-time> [ ( NX | XX | GT | LT ) ]",
    "( EXPIRE | PEXPIRE ) <key> <ttl> [ ( NX | XX ) ]",
    "( RENAME | RENAMENX ) <key> <scratch>",
    "COPY <key> <scratch> [ REPLACE ]",
    "KEYS <pattern>",
    "SCAN 0 COUNT 100000 [ MATCH <pattern> ] [ TYPE ( string | list | zset | stream ) ]",
    "( SORT | SORT_RO ) ( <list> | <set> | <zset> ) [ LIMIT <index> <index> ] [ DESC ] [ ALPHA ]",
    "SORT ( <list> | <zset> ) BY nosort [ LIMIT <index> <index> ] [ DESC ] [ STORE <scratch> ]",
    "SORT ( <list> | <set> ) [ ALPHA ] [ GET # ] STORE <scratch>",
];

pub const BITMAPS: &[&str] = &[
    "SETBIT <string> <bit-offset> ( 0 | 1 )",
    "GETBIT <string> <bit-offset>",
    "BITCOUNT <string> [ <index> <index> [ ( BYTE | BIT ) ] ]",
    "BITPOS <string> ( 0 | 1 ) [ <index> [ <index> [ ( BYTE | BIT ) ] ] ]",
    "BITOP ( AND | OR | XOR | NOT ) <string> { <string> }",
    "BITFIELD <string> { ( GET <bit-type> <bit-offset> | OVERFLOW ( WRAP | SAT | FAIL ) \
     | ( SET | INCRBY ) <bit-type> ( <bit-offset> | #2 ) <integer> ) }",
    "BITFIELD_RO <string> { GET <bit-type> <bit-offset> }",
];

pub const HYPERLOGLOGS: &[&str] = &[
    "PFADD <hll> [ ( { <value> } | {{ <unique> <unique> <unique> }} ) ]",
    "PFCOUNT <hll> [ { <hll> } ]",
    "PFMERGE <hll> [ { <hll> } ]",
];

pub const LISTS: &[&str] = &[
    "( LPUSH | RPUSH ) <list> { <value> }",
    "( LPUSH | RPUSH | LPUSHX | RPUSHX ) <list> ( { <integer> } | {{ <value> }} )",
    "( LPOP | RPOP ) <list> [ <count> ]",
    "LLEN <list>",
    "LINDEX <list> <index>",
    "( LSET | LREM ) <list> <index> <value>",
    "( LRANGE | LTRIM ) <list> <index> <index>",
    "LINSERT <list> ( BEFORE | AFTER ) <value> <value>",
    "LPOS <list> <value> [ RANK <index> ] [ COUNT <count> ] [ MAXLEN <count> ]",
    "RPOPLPUSH <list> <list>",
    "LMOVE <list> <list> ( LEFT | RIGHT ) ( LEFT | RIGHT )",
    "LMPOP ( 1 | 2 <list> ) <list> ( LEFT | RIGHT ) [ COUNT <count> ]",
    "( BLPOP | BRPOP ) { <list> } 0.001",
    "BRPOPLPUSH <list> <list> 0.001",
    "BLMOVE <list> <list> ( LEFT | RIGHT ) ( LEFT | RIGHT ) 0.001",
    "BLMPOP 0.001 ( 1 | 2 <list> ) <list> ( LEFT | RIGHT ) [ COUNT <count> ]",
];

pub const HASHES: &[&str] = &[
    "( HSET | HMSET ) <hash> { <value> <value> }",
    "HSET <hash> ( { <value> <integer> } | {{ <unique> <integer> }} )",
    "HSETNX <hash> <value> <value>",
    "( HGET | HEXISTS | HSTRLEN ) <hash> <value>",
    "( HMGET | HDEL ) <hash> { <value> }",
    "( HLEN | HKEYS | HVALS | HGETALL ) <hash>",
    "HINCRBY <hash> <value> <integer>",
    "HINCRBYFLOAT <hash> <value> <float>",
    "HRANDFIELD <hash> [ <index> [ WITHVALUES ] ]",
    "HSCAN <hash> 0 COUNT 100000 [ MATCH <pattern> ]",
];

pub const SETS: &[&str] = &[
    "SADD <set> { <value> }",
    "SADD <set> ( { <integer> } | {{ <integer> }} | {{ <unique> }} )",
    "( SREM | SMISMEMBER ) <set> { <value> }",
    "SISMEMBER <set> <value>",
    "( SCARD | SMEMBERS ) <set>",
    "SPOP <set> [ <count> ]",
    "SRANDMEMBER <set> [ <index> ]",
    "SMOVE <set> <set> <value>",
    "( SINTER | SUNION | SDIFF ) { <set> }",
    "( SINTERSTORE | SUNIONSTORE | SDIFFSTORE ) <set> { <set> }",
    "SINTERCARD ( 1 | 2 <set> ) <set> [ LIMIT <count> ]",
    "SSCAN <set> 0 COUNT 100000 [ MATCH <pattern> ]",
];

pub const SORTED_SETS: &[&str] = &[
    "ZADD <zset> ( { <score> <value> } | {{ <score> <unique> }} )",
    "ZADD <zset> [ ( NX | XX ) ] [ ( GT | LT ) ] [ CH ] ( INCR <score> <value> | { <score> <value> } )",
    "ZADD <lex> ( { 0 <value> } | {{ 0 <unique> }} )",
    "ZINCRBY <zset> <score> <value>",
    "( ZREM | ZMSCORE ) <zset> { <value> }",
    "ZSCORE <zset> <value>",
    "( ZRANK | ZREVRANK ) <zset> <value> [ WITHSCORE ]",
    "ZCARD <zset>",
    "( ZCOUNT | ZREMRANGEBYSCORE ) <zset> <score-bound> <score-bound>",
    "( ZLEXCOUNT | ZREMRANGEBYLEX ) <lex> <lex-bound> <lex-bound>",
    "ZREMRANGEBYRANK <zset> <index> <index>",
    "( ZRANGE | ZREVRANGE ) <zset> <index> <index> [ WITHSCORES ]",
    "( ZRANGEBYSCORE | ZREVRANGEBYSCORE ) <zset> <score-bound> <score-bound> [ WITHSCORES ] \
     [ LIMIT <index> <index> ]",
    "( ZRANGEBYLEX | ZREVRANGEBYLEX ) <lex> <lex-bound> <lex-bound> [ LIMIT <index> <index> ]",
    "( ZRANGE | ZRANGESTORE <scratch> ) ( <zset> <index> <index> \
     | <zset> <score-bound> <score-bound> BYSCORE | <lex> <lex-bound> <lex-bound> BYLEX ) \
     [ REV ] [ ( LIMIT <index> <index> | WITHSCORES ) ]",
    "( ZPOPMIN | ZPOPMAX ) <zset> [ <count> ]",
    "ZMPOP ( 1 | 2 <zset> ) <zset> ( MIN | MAX ) [ COUNT <count> ]",
    "( BZPOPMIN | BZPOPMAX ) { <zset> } 0.001",
    "BZMPOP 0.001 ( 1 | 2 <zset> ) <zset> ( MIN | MAX ) [ COUNT <count> ]",
    "( ZUNION | ZINTER | ( ZUNIONSTORE | ZINTERSTORE ) <zset> ) 2 <zset> ( <zset> | <set> ) \
     [ WEIGHTS <score> <score> ] [ AGGREGATE ( SUM | MIN | MAX ) ]",
    "( ZUNION | ZINTER | ZDIFF ) ( 1 | 3 <set> <zset> ) <zset> [ WITHSCORES ]",
    "ZDIFFSTORE <zset> 2 <zset> ( <zset> | <set> )",
    "ZINTERCARD ( 1 | 2 <set> ) <zset> [ LIMIT <count> ]",
    "ZRANDMEMBER <zset> [ <index> [ WITHSCORES ] ]",
    "ZSCAN <zset> 0 COUNT 100000 [ MATCH <pattern> ]",
];

pub const GEO: &[&str] = &[
    "GEOADD <geo> [ ( NX | XX ) ] [ CH ] { <position> <value> }",
    "( GEOPOS | GEOHASH ) <geo> [ { <value> } ]",
    "GEODIST <geo> <value> <value> [ <unit> ]",
    "( GEORADIUS | GEORADIUS_RO ) <geo> <position> <distance> <unit> ( ASC | DESC ) \
     [ WITHCOORD ] [ WITHDIST ] [ WITHHASH ] [ COUNT <count> ]",
    "( GEORADIUSBYMEMBER | GEORADIUSBYMEMBER_RO ) <geo> <value> <distance> <unit> ASC \
     [ ( WITHDIST | STORE <scratch> ) ]",
    "( GEOSEARCH | GEOSEARCHSTORE <scratch> ) <geo> ( FROMMEMBER <value> | FROMLONLAT <position> ) \
     ( BYRADIUS | BYBOX <distance> ) <distance> <unit> ASC [ COUNT <count> ] [ WITHDIST ]",
];

pub const STREAMS: &[&str] = &[
    "XADD <stream> <next-id> { <value> <value> }",
    "XADD <stream> <next-id> name <value>",
    "XADD <stream> [ NOMKSTREAM ] [ ( MAXLEN [ = ] <count> | MINID <id> ) ] \
     ( <next-id> | <id> ) name <value>",
    "XTRIM <stream> ( MAXLEN <count> | MINID = <id> | MAXLEN ~ <count> [ LIMIT <count> ] )",
    "XLEN <stream>",
    "XDEL <stream> { <id> }",
    "XRANGE <stream> ( - | <id-bound> ) ( + | <id-bound> ) [ COUNT <index> ]",
    "XREVRANGE <stream> ( + | <id-bound> ) ( - | <id-bound> ) [ COUNT <index> ]",
    "XREAD [ COUNT <count> ] [ BLOCK 1 ] STREAMS ( <stream> | <stream> <stream> <id> ) ( $ | <id> )",
    "XSETID <stream> <id> [ ENTRIESADDED <count> ] [ MAXDELETEDID <id> ]",
    "XGROUP CREATE <stream> <group> ( 0 | $ | <id> ) [ MKSTREAM ] [ ENTRIESREAD <count> ]",
    "XGROUP ( SETID <stream> <group> ( $ | <id> ) [ ENTRIESREAD <count> ] | DESTROY <stream> <group> \
     | ( CREATECONSUMER | DELCONSUMER ) <stream> <group> <consumer> )",
    "XREADGROUP GROUP <group> <consumer> [ COUNT <count> ] STREAMS <stream> >",
    "XREADGROUP GROUP <group> <consumer> [ BLOCK 1 ] [ NOACK ] STREAMS <stream> ( > | 0 | <id> )",
    "XACK <stream> <group> { <id> }",
    "XPENDING <stream> <group> [ [ IDLE 0 ] ( - | <id-bound> ) + <count> [ <consumer> ] ]",
    "XCLAIM <stream> <group> <consumer> ( 0 | 900000000 ) { <id> } [ RETRYCOUNT <count> ] \
     [ FORCE ] [ JUSTID ] [ LASTID <id> ]",
    "XAUTOCLAIM <stream> <group> <consumer> 0 ( - | <id-bound> ) [ COUNT <count> ] [ JUSTID ]",
    "XINFO ( STREAM <stream> [ FULL [ COUNT <count> ] ] | GROUPS <stream> \
     | CONSUMERS <stream> <group> )",
];

pub const FAMILIES: &[&[&str]] =
    &[STRINGS, KEYS, BITMAPS, HYPERLOGLOGS, LISTS, HASHES, SETS, SORTED_SETS, GEO, STREAMS];

/// These leave two servers with different data, so only a server's own copies can be compared.
pub const UNREPEATABLE: &[&str] = &[
    "XADD <scratch> [ MAXLEN ~ <count> ] * name <value>",
    "XCLAIM <stream> <group> <consumer> 0 { <id> } IDLE <count>",
];
