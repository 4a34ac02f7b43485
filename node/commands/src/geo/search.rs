//! Finding the points in an area.

use slotwise_engine::IncrementalReservation;
use slotwise_engine::prelude::*;
use slotwise_store::types::{Element, SortedSet};

use super::earth::Point;
use super::query::{self, AcceptedOptions, Area, Centre, DistanceOrder, GeoQuery};
use crate::{collection, sorted_set};

struct Hit<'a> {
    member: Element<'a>,
    score: f64,
    /// In the client's unit.
    distance: f64,
}

pub fn georadius(cx: &mut Context, args: Args) -> Outcome {
    search(cx, args, 1, |may_store| {
        let centre = Centre::Point(query::parse_place(args[2], args[3])?);
        radius_query(centre, &args[4..], may_store)
    })
}

pub fn georadiusbymember(cx: &mut Context, args: Args) -> Outcome {
    search(cx, args, 1, |may_store| radius_query(Centre::Member(args[2]), &args[3..], may_store))
}

/// `args` starts with the radius.
fn radius_query<'a>(
    centre: Centre<'a>,
    args: Args<'a>,
    may_store: bool,
) -> Result<GeoQuery<'a>, Error> {
    let area = Area::circle(args[0], args[1])?;
    let query = GeoQuery { centre: Some(centre), area: Some(area), ..GeoQuery::default() };
    query.with_options(&args[2..], AcceptedOptions::Radius { may_store })
}

pub fn geosearch(cx: &mut Context, args: Args) -> Outcome {
    search(cx, args, 1, |_| GeoQuery::default().with_options(&args[2..], AcceptedOptions::Search))
}

pub fn geosearchstore(cx: &mut Context, args: Args) -> Outcome {
    let query = GeoQuery { destination: Some(args[1]), ..GeoQuery::default() };
    search(cx, args, 2, |_| query.with_options(&args[3..], AcceptedOptions::SearchStore))
}

/// `parse` is told whether the command may store. It runs once the key's type has been checked.
fn search<'a>(
    cx: &mut Context,
    args: Args,
    source_at: usize,
    parse: impl FnOnce(bool) -> Result<GeoQuery<'a>, Error>,
) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let set = cx.db.read::<SortedSet>(args[source_at])?;
    let query = parse(cx.command.flags.contains(Flags::WRITE))?;
    let missing = |choices: &str| {
        let command = parse::shown(args[0]);
        Error::new(format_args!("exactly one of {choices} can be specified for {command}"))
    };
    let centre = query.centre.ok_or_else(|| missing("FROMMEMBER or FROMLONLAT"))?;
    let area = query.area.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
    if query.takes_any && query.count.is_none() {
        return Err(Error::fixed("ERR the ANY argument requires COUNT argument"));
    }
    let hits = match set {
        Some(set) => find(set, centre.locate(set)?, area, &query, &mut reserved)?,
        None => Vec::new(),
    };
    let Some(destination) = query.destination else {
        cx.out.array(hits.len());
        hits.iter().for_each(|hit| write_hit(cx.out, hit, &query));
        return Ok(());
    };
    let scored = |hit: Hit<'_>| if query.stores_distance { hit.distance } else { hit.score };
    let members = hits.into_iter().map(|hit| (hit.member, scored(hit)));
    let result = collection::build_sorted_set(&mut reserved, members)?;
    let event = if source_at == 2 { "geosearchstore" } else { "georadiusstore" };
    sorted_set::store(cx, destination, result, event)
}

fn find<'a>(
    set: &'a SortedSet,
    centre: Point,
    area: Area,
    query: &GeoQuery,
    reserved: &mut IncrementalReservation,
) -> Result<Vec<Hit<'a>>, Error> {
    let rank_of = |bound: u64| set.partition_point(|_, score| score < bound as f64);
    let cells = area.shape.score_ranges(centre).into_iter();
    let candidates = cells.flat_map(|scores| set.range(rank_of(scores.start)..rank_of(scores.end)));
    let hits = candidates.filter_map(|(member, score)| {
        let metres = area.shape.distance_within(centre, Point::from_score(score))?;
        Some(Hit { member, score, distance: metres / area.unit })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut hits = reserved.collect(hits.take(if query.takes_any { count } else { usize::MAX }))?;
    let wants_nearest = query.count.is_some() && !query.takes_any;
    let order = query.order.or(wants_nearest.then_some(DistanceOrder::NearestFirst));
    // A stable sort takes as much again at most.
    reserved.add(if order.is_some() { size_of_val(&hits[..]) } else { 0 })?;
    match order {
        Some(DistanceOrder::NearestFirst) => hits.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(DistanceOrder::FarthestFirst) => {
            hits.sort_by(|a, b| b.distance.total_cmp(&a.distance))
        }
        None => {}
    }
    hits.truncate(count);
    Ok(hits)
}

fn write_hit(out: &mut Reply, hit: &Hit, query: &GeoQuery) {
    if query.details() > 0 {
        out.array(1 + query.details());
    }
    out.bulk(hit.member);
    if query.with_distance {
        super::write_distance(out, hit.distance);
    }
    if query.with_hash {
        out.integer(hit.score as i64);
    }
    if query.with_coordinates {
        super::write_place(out, Point::from_score(hit.score));
    }
}
