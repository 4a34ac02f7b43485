//! The longest common subsequence of two strings.

use slotwise_engine::prelude::*;

/// Bytes that are adjacent in both strings: where they start in each, and how many they are.
#[derive(Debug, PartialEq)]
struct CommonRun {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(cx: &mut Context, args: Args) -> Outcome {
    let reserver = cx.reserver();
    let strings = cx
        .db
        .strings(&args[1..3])
        .map_err(|_| Error::new("The specified keys must contain string values"))?;
    let (a, b) = (strings[0].unwrap_or_default(), strings[1].unwrap_or_default());
    let (mut wants_len, mut wants_runs, mut with_len, mut shortest) = (false, false, false, 0);
    let mut words = args[3..].iter();
    while let Some(word) = words.next() {
        match word {
            _ if word.is("len") => wants_len = true,
            _ if word.is("idx") => wants_runs = true,
            _ if word.is("withmatchlen") => with_len = true,
            _ if word.is("minmatchlen") => {
                shortest = parse::integer(words.next().ok_or(Error::SYNTAX)?)?
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    let table_bytes = (a.len() + 1).saturating_mul(b.len() + 1).saturating_mul(size_of::<u32>());
    if table_bytes > cx.config.proto_max_bulk_len {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }

    let mut reserved = reserver.incremental();
    reserved.add(table_bytes)?;
    let mut runs = common_runs(a, b);
    drop(reserved);
    let total: usize = runs.iter().map(|run| run.len).sum();
    if wants_len {
        cx.out.integer(total);
    } else if wants_runs {
        runs.retain(|run| run.len as i64 >= shortest);
        cx.out.map(2);
        cx.out.bulk("matches");
        cx.out.array(runs.len());
        runs.iter().for_each(|run| write_run(cx.out, run, with_len));
        cx.out.bulk("len");
        cx.out.integer(total);
    } else {
        cx.out.bulk(
            runs.iter()
                .rev()
                .flat_map(|run| &a[run.starts[0]..][..run.len])
                .copied()
                .collect::<Vec<_>>(),
        );
    }
    Ok(())
}

fn write_run(out: &mut Reply, run: &CommonRun, with_len: bool) {
    out.array(2 + usize::from(with_len));
    for start in run.starts {
        out.array(2);
        out.integer(start);
        out.integer(start + run.len - 1);
    }
    if with_len {
        out.integer(run.len);
    }
}

/// The last run comes first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<CommonRun> {
    let at = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut longest = vec![0u32; at(a.len(), b.len()) + 1];
    for (i, x) in a.iter().enumerate() {
        for (j, y) in b.iter().enumerate() {
            longest[at(i + 1, j + 1)] = if x == y {
                longest[at(i, j)] + 1
            } else {
                longest[at(i, j + 1)].max(longest[at(i + 1, j)])
            };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::<CommonRun>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let joined = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len);
            (i, j) = (i - 1, j - 1);
            runs.push(CommonRun { starts: [i, j], len: joined + 1 });
        } else if longest[at(i - 1, j)] > longest[at(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_listed_from_the_end() {
        let runs = common_runs(b"ohmytext", b"mynewtext");
        assert_eq!(
            runs,
            [CommonRun { starts: [4, 5], len: 4 }, CommonRun { starts: [2, 0], len: 2 }]
        );
    }
}
