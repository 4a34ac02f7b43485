//! Seeded write commands of every type, on so few keys that they often touch the same ones.

use fastrand::Rng;
use redis::{ConnectionLike, Value};

use crate::{Node, text};

/// `%s` and its like are keys of one type, `%k` of any. `%v` is a value, `%m` a member, `%n` a
/// small integer, `%c` a count, `%f` a float, `%t` a far-off duration, `%i` a stream ID.
const TEMPLATES: &str = "\
    SET %s %v; SET %s %v EX %t; SET %s %v KEEPTTL; SET %k %v NX PX %t; SET %s %v XX GET; SETNX %s %v;
    SETEX %s %t %v; GETSET %s %v; GETDEL %s; GETEX %s EX %t; GETEX %s PERSIST; MSET %s %v %s %v;
    MSETNX %s %v %s %v; APPEND %s %v; SETRANGE %s %c %v; INCR %s; DECRBY %s %n; INCRBYFLOAT %s %f;
    SETBIT %s %c 1; BITOP XOR %s %s %s; BITFIELD %s INCRBY i5 %c %n; PFADD %p %m %v; PFCOUNT %p;
    PFMERGE %p %p; RPUSH %l %v %m %m; LPUSH %l %m %v; LPUSHX %l %m; LPOP %l; RPOP %l %c; LSET %l %n %v;
    LINSERT %l BEFORE %m %v; LREM %l %n %m; LTRIM %l 1 -2; LMOVE %l %l LEFT RIGHT; RPOPLPUSH %l %l;
    LMPOP 2 %l %l LEFT COUNT %c; BLPOP %l %l 0.001; SORT %l ALPHA STORE %l; SADD %e %m %m %v; SADD %e %n %c;
    SREM %e %m; SPOP %e; SPOP %e %c; SMOVE %e %e %m; SUNIONSTORE %e %e %e; SINTERSTORE %e %e %e;
    SDIFFSTORE %e %e %e; HSET %h %m %v %m %n; HSETNX %h %v %v; HDEL %h %m; HINCRBY %h %m %n;
    HINCRBYFLOAT %h %m %f; ZADD %z %f %m %n %v; ZADD %z GT CH %f %m; ZADD %z -inf %m; ZINCRBY %z %f %m;
    ZREM %z %m; ZPOPMIN %z; ZMPOP 1 %z MAX COUNT %c; BZPOPMAX %z 0.001; ZREMRANGEBYRANK %z %n %n;
    ZREMRANGEBYSCORE %z %n %n; ZUNIONSTORE %z 2 %z %z WEIGHTS 1 %n; ZRANGESTORE %z %z 0 %c;
    GEOADD %z %f %f %m; XADD %x * %m %v; XADD %x %i %m %v; XADD %x %i a %v b %n; XADD %x MAXLEN ~ %c * a %v;
    XADD %x MAXLEN 9 %i a %v; XDEL %x %i; XTRIM %x MINID %i; XGROUP CREATE %x %g 0 MKSTREAM;
    XGROUP CREATE %x %g $; XGROUP SETID %x %g %i; XGROUP CREATECONSUMER %x %g %m; XACK %x %g %i;
    XGROUP DELCONSUMER %x %g %m; XGROUP DESTROY %x %g; XREADGROUP GROUP %g %m COUNT %c STREAMS %x >;
    XREADGROUP GROUP %g %m NOACK STREAMS %x >; XCLAIM %x %g %m 0 %i %i; XAUTOCLAIM %x %g %m 0 0 COUNT %c;
    DEL %k; UNLINK %k %k; EXPIRE %k %t; PEXPIRE %k %t GT; PERSIST %k; EXPIRE %k -1; RENAME %z %z;
    RENAMENX %h %h; COPY %x %x REPLACE; COPY %k %k";
const TYPES: [char; 7] = ['s', 'p', 'l', 'e', 'h', 'z', 'x'];
const SCRIPT: &str =
    "redis.call('RPUSH', KEYS[1], redis.call('TIME')[2]) redis.call('SPOP', KEYS[2])";

pub struct RandomWrites {
    rng: Rng,
    templates: Vec<&'static str>,
    /// The hash tag of the command being made, so that it works in a cluster too.
    tag: u8,
}

impl RandomWrites {
    pub fn new(seed: u64) -> Self {
        let templates = TEMPLATES.split(';').map(str::trim).collect();
        Self { rng: Rng::with_seed(seed), templates, tag: 0 }
    }

    /// Leaves out the commands that begin with any of these.
    pub fn without(mut self, beginnings: &[&str]) -> Self {
        self.templates
            .retain(|template| !beginnings.iter().any(|start| template.starts_with(start)));
        self
    }

    /// Leaves out what Redis itself does not replicate: a consumer whose claim got nothing and, in
    /// 7.0, how far a group has read.
    pub fn only_what_redis_replicates(self) -> Self {
        self.without(&["XCLAIM", "XAUTOCLAIM", "XREADGROUP"])
    }

    #[track_caller]
    pub fn send_to(&mut self, node: &Node, count: usize) {
        self.send(node.client().connection(), count);
    }

    /// Sends commands, transactions and scripts. A refusal because of the data is no failure.
    #[track_caller]
    pub fn send(&mut self, connection: &mut impl ConnectionLike, count: usize) {
        for _ in 0..count {
            self.tag = self.rng.u8(..6);
            let reply = match self.rng.u8(..30) {
                0 => {
                    let mut script = redis::cmd("EVAL");
                    script.arg(SCRIPT).arg(2).arg(self.word("%l")).arg(self.word("%e"));
                    script.query::<Value>(connection)
                }
                1 => {
                    let mut transaction = redis::pipe();
                    // The first command's first argument routes it.
                    transaction.atomic().cmd("INCR").arg(format!("{{{}}}transactions", self.tag));
                    transaction.add_command(self.command()).add_command(self.command());
                    transaction.query(connection)
                }
                _ => self.command().query(connection),
            };
            let outcome = reply.map_or_else(|error| error.to_string(), |value| text(&value));
            let is_mistake = ["unknown command", "syntax error", "wrong number of", "os error"];
            assert!(!is_mistake.iter().any(|words| outcome.contains(words)), "{outcome}");
        }
    }

    fn command(&mut self) -> redis::Cmd {
        let template = self.templates[self.rng.usize(..self.templates.len())];
        let mut command = redis::Cmd::new();
        for word in template.split(' ') {
            command.arg(self.word(word));
        }
        command
    }

    fn word(&mut self, pattern: &str) -> Vec<u8> {
        let rng = &mut self.rng;
        let text = match pattern.strip_prefix('%').and_then(|rest| rest.chars().next()) {
            None => pattern.to_owned(),
            Some('v') => match rng.u8(..8) {
                0 => "long ".repeat(rng.usize(..600)),
                1 | 2 => (rng.i64(..) >> rng.u32(..64)).to_string(),
                _ => return (0..rng.usize(..12)).map(|_| rng.u8(..)).collect(),
            },
            Some('m') => format!("m{}", rng.u8(..6)),
            Some('g') => format!("g{}", rng.u8(..2)),
            Some('n') => rng.i8(-4..5).to_string(),
            Some('c') => rng.u8(1..4).to_string(),
            Some('f') => (f64::from(rng.i16(-800..800)) / 10.0).to_string(),
            Some('t') => rng.u32(10_000_000..20_000_000).to_string(),
            Some('i') => format!("{}-{}", rng.u8(1..12), rng.u8(..2)),
            Some(kind) => {
                let kind = if kind == 'k' { TYPES[rng.usize(..TYPES.len())] } else { kind };
                format!("{{{}}}{kind}{}", self.tag, rng.u8(..2))
            }
        };
        text.into_bytes()
    }
}
