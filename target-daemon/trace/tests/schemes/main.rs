//! What the schemes do with whole loads, in the simulator.

mod adaptive;
mod endurance;
mod loads;
mod model;
mod public_traces;
mod worst_cases;
