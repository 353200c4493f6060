//! Collects each round's figures, and prints their medians and spread.

use crate::support::Rig;

#[derive(Default)]
pub struct Report(Vec<(&'static str, String, Vec<f64>)>);

fn round(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|limit| value < **limit).count();
    format!("{value:.decimals$}")
}

pub fn percentile(mut values: Vec<f64>, fraction: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

impl Report {
    pub fn add(&mut self, scenario: &'static str, measure: &str, value: f64) {
        eprintln!("{scenario:18}{measure:62}{:>9}", round(value));
        match self.0.iter_mut().find(|row| (row.0, row.1.as_str()) == (scenario, measure)) {
            Some(row) => row.2.push(value),
            None => self.0.push((scenario, measure.into(), vec![value])),
        }
    }

    pub fn add_early_acks(&mut self, scenario: &'static str, rig: &Rig) {
        let early = rig.metric(r#"hookhop_acks_total{at="copy"}"#);
        let share = 100.0 * early / rig.metric("hookhop_acks_total");
        self.add(scenario, "hookhop: acked before a terminal status, %", share);
    }

    pub fn print(&self) {
        println!("\n{:18}{:62}{:>9}   spread", "scenario", "measure", "median");
        for (scenario, measure, values) in &self.0 {
            let [least, median, most] =
                [0.0, 0.5, 1.0].map(|fraction| round(percentile(values.clone(), fraction)));
            println!("{scenario:18}{measure:62}{median:>9}   {least} to {most}");
        }
    }
}
