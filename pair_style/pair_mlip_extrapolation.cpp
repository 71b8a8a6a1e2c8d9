// Each atom's distance from the training data, for fix pair.
#include "atom.h"
#include "error.h"
#include "pair_mlip.h"
#include "update.h"

namespace LAMMPS_NS {

// fix pair asks once when it is defined, and that switches the computation on.
double* PairMLIP::extrapolation_of_atoms() {
  if (members_.empty() || (!wants_extrapolation_ && update->whichflag != 0)) {
    error->all(FLERR, "pair_style mlip: define the fix for 'extrapolation' after pair_coeff");
  }
  for (const Member& member : members_) {
    if (member.info().has_extrapolation) continue;
    error->all(FLERR, "pair_style mlip: {} gives no extrapolation. {}", member.path,
               torchmlip::kHowToGetExtrapolation);
  }
  wants_extrapolation_ = true;
  extrapolation_.resize(atom->nlocal + 1);  // never null, even on an empty rank
  return extrapolation_.data();
}

// A committee has the mean of its members'.
void PairMLIP::tally_extrapolation(size_t index) {
  if (!wants_extrapolation_) return;
  if (index == 0) extrapolation_.assign(atom->nlocal + 1, 0);
  for (int64_t row = 0; row < owned_; ++row) {
    extrapolation_[atom_of_row_[row]] += results_.extrapolation[row] / members_.size();
  }
}

// So that fix pair may be given either flag. The value is not read.
void* PairMLIP::extract(const char* name, int& dimension) {
  dimension = 0;
  return std::string(name) == "extrapolation_flag" ? &extrapolation_trigger_ : nullptr;
}

void* PairMLIP::extract_peratom(const char* name, int& columns) {
  columns = 0;
  if (std::string(name) == "extrapolation") return extrapolation_of_atoms();
  if (std::string(name) == "deviation") return deviation_of_atoms();
  error->all(FLERR,
             "pair_style mlip has no per-atom quantity '{}'. Use 'extrapolation' or 'deviation'",
             name);
  return nullptr;
}

}  // namespace LAMMPS_NS
