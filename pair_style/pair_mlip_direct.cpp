// A model with direct forces has no virial, and its energy does not match its forces. These checks
// refuse what would need either.
#include <array>

#include "compute.h"
#include "error.h"
#include "fix.h"
#include "library.h"
#include "modify.h"
#include "pair_mlip.h"
#include "update.h"

namespace LAMMPS_NS {
namespace {

constexpr char kThermoPressure[] = "thermo_press";

bool is_barostat(const std::string& style) {
  for (const char* part : {"npt", "nph", "press", "box/relax", "msst", "bocs"}) {
    if (style.find(part) != std::string::npos) return true;
  }
  return false;
}

// LAMMPS prints these columns unasked.
bool has_default_thermo(LAMMPS* lmp) {
  const std::array<std::string, 6> names = {"Step", "Temp", "E_pair", "E_mol", "TotEng", "Press"};
  const int* count = static_cast<const int*>(lammps_last_thermo(lmp, "num", 0));
  if (!count || *count < int(names.size())) return false;
  for (int column = 0; column < int(names.size()); ++column) {
    const char* name = static_cast<const char*>(lammps_last_thermo(lmp, "keyword", column));
    if (!name || names[column] != name) return false;
  }
  return true;
}

}  // namespace

const PairMLIP::Member* PairMLIP::direct_member() const {
  for (const Member& member : members_) {
    if (!member.info().conservative) return &member;
  }
  return nullptr;
}

void PairMLIP::refuse_for_direct_forces(const std::string& user, const std::string& fix) const {
  error->all(FLERR,
             "pair_style mlip: the forces of {} are not conservative, so {}. {}, or use a model "
             "whose forces are gradients",
             direct_member()->path, user, fix);
}

void PairMLIP::check_direct_forces() const {
  const auto lacks = [](const char* kind, const char* id, const char* style) {
    return fmt::format("there is no virial for {} {} ({})", kind, id, style);
  };
  for (const Fix* fix : modify->get_fix_list()) {
    if (is_barostat(fix->style)) {
      refuse_for_direct_forces(lacks("fix", fix->id, fix->style), "Run at constant volume");
    }
  }
  for (const Compute* compute : modify->get_compute_list()) {
    if (compute->pressatomflag ||
        (compute->pressflag && std::string(compute->id) != kThermoPressure)) {
      refuse_for_direct_forces(lacks("compute", compute->id, compute->style), "Remove it");
    }
  }
  const bool is_minimising = update->whichflag == 2;
  if (is_minimising && !utils::strmatch(update->minimize_style, "^fire") &&
      !utils::strmatch(update->minimize_style, "^quickmin")) {
    refuse_for_direct_forces("a line search would mislead", "Use 'min_style fire'");
  }
}

// Thermo keywords cannot be listed before a run, so this looks back at whether one was used.
void PairMLIP::refuse_pressure_output() const {
  const Compute* pressure = modify->get_compute_by_id(kThermoPressure);
  if (!pressure || (pressure->invoked_scalar < 0 && pressure->invoked_vector < 0)) return;
  if (pressure->invoked_vector < 0 && has_default_thermo(lmp)) return;
  refuse_for_direct_forces("there is no pressure",
                           "Remove press, pxx and the like from thermo_style and variables");
}

}  // namespace LAMMPS_NS
