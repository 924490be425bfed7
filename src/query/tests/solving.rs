//! The solver against trying every subset, under the specification's own definition of a rule.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn requirement() -> impl Strategy<Value = Value> {
    let bounds = || {
        prop_oneof![
            Just(json!({"rule": "all"})),
            (1..3).prop_map(|count| json!({"rule": "pick", "count": count})),
            (0..3).prop_map(|min| json!({"rule": "pick", "min": min})),
            (0..2, 1..3).prop_map(|(min, more)| json!({"rule": "pick", "min": min, "max": min + more})),
        ]
    };
    let with = |mut rule: Value, name: &str, member: Value| {
        rule[name] = member;
        rule
    };
    let leaf = (bounds(), "[XYZ]").prop_map(move |(rule, group)| with(rule, "from", group.into()));
    leaf.prop_recursive(2, 8, 3, move |inner| {
        (bounds(), prop::collection::vec(inner, 1..4))
            .prop_map(move |(rule, nested)| with(rule, "from_nested", nested.into()))
    })
}

/// If the requirement holds, the submitted descriptors that count towards it, as bits.
fn counted(requirement: &Value, members: &[(&str, &str)], submitted: u32) -> Option<u32> {
    let parts: Vec<Option<u32>> = match requirement["from"].as_str() {
        Some(group) => (0..members.len())
            .filter(|position| members[*position].1.contains(group))
            .map(|position| Some(submitted & 1 << position).filter(|bit| *bit != 0))
            .collect(),
        None => requirement["from_nested"]
            .as_array()
            .unwrap()
            .iter()
            .map(|inner| counted(inner, members, submitted))
            .collect(),
    };
    let met = parts.iter().flatten().count() as u64;
    let bound = |name: &str| requirement[name].as_u64();
    let holds = match requirement["rule"] == "all" {
        true => met == parts.len() as u64,
        false => {
            bound("count").is_none_or(|count| met == count)
                && bound("min").is_none_or(|min| met >= min)
                && bound("max").is_none_or(|max| met <= max)
        }
    };
    holds.then(|| parts.into_iter().flatten().fold(0, |all, bits| all | bits))
}

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_selection_is_the_least_that_meets_the_requirements(
        requirements in prop::collection::vec(requirement(), 1..3),
        groups in prop::array::uniform3("X|Y|Z|XY|YZ|XYZ"),
        // No credential is held for a size of 0.
        sizes in prop::array::uniform6(0..6_usize),
        subjects in prop::array::uniform6("did:x:[12]"),
        tied in prop::sample::subsequence(NAMES.to_vec(), 0..4),
    ) {
        let members: Vec<_> = NAMES.into_iter().zip(["X", "Y", "Z", &groups[0], &groups[1], &groups[2]]).collect();
        let mut definition = grouped(&members, json!(requirements));
        definition["input_descriptors"][0]["constraints"]["same_subject"] = json!([{"field_id": tied, "directive": "required"}]);
        let owned = (0..6).filter(|position| sizes[*position] > 0);
        let wallet: Vec<_> = owned.map(|position| lettered(&[(NAMES[position], sizes[position])]).remove(0).about(&subjects[position])).collect();

        let positions = |set: u32| (0..6).filter(move |position| set & 1 << position != 0);
        let is_answer = |set: &u32| {
            let about: std::collections::HashSet<_> = positions(*set).filter(|position| tied.contains(&NAMES[*position])).map(|position| &subjects[position]).collect();
            positions(*set).all(|position| sizes[position] > 0)
                && about.len() < 2
                && counted(&json!({"rule": "all", "from_nested": requirements}), &members, *set) == Some(*set)
        };
        let cost = |set: u32| (positions(set).map(|position| sizes[position]).sum::<usize>(), set.count_ones());
        let answers: Vec<u32> = (0..64).filter(is_answer).collect();

        let query = read(&definition);
        let held = held(&wallet);
        let evaluation = query.evaluate(&held).unwrap();
        prop_assert_eq!(evaluation.satisfied, !answers.is_empty());
        let selected = query.select(&evaluation, &held, &|_, _| true).unwrap().map(|selection| {
            selection.picks.iter().map(|pick| 1 << NAMES.iter().position(|name| *name == pick.query_id).unwrap()).sum::<u32>()
        });
        prop_assert!(selected.is_none_or(|set| answers.contains(&set)));
        prop_assert_eq!(selected.map(cost), answers.iter().copied().filter(|set| *set != 0).map(cost).min());
        for set in 1..64 {
            let choices: Vec<_> = positions(set).map(|position| Choice::new(NAMES[position], NAMES[position].to_uppercase())).collect();
            prop_assert_eq!(query.choose(&evaluation, &held, &choices).is_ok(), answers.contains(&set));
        }
        for (position, item) in evaluation.items.iter().enumerate() {
            prop_assert!(!item.required || answers.iter().all(|set| set & 1 << position != 0));
        }
    }
}
