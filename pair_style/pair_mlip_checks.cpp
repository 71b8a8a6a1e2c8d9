// What pair_style mlip checks when a run starts.
#include <algorithm>
#include <cmath>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "error.h"
#include "force.h"
#include "group.h"
#include "modify.h"
#include "neighbor.h"
#include "pair_mlip.h"
#include "update.h"

namespace LAMMPS_NS {

void PairMLIP::init_style() {
  if (members_.empty()) error->all(FLERR, "pair_style mlip needs a pair_coeff command after it");
  per_electronvolt_ = energy_unit();
  if (!force->newton_pair && lmp->kokkos) {  // its default on a GPU
    error->all(FLERR,
               "pair_style mlip needs 'newton on'. With KOKKOS, add '-pk kokkos newton on neigh "
               "half' to the command line. The style itself uses a GPU without that package");
  }
  if (!force->newton_pair) {
    error->all(FLERR, "pair_style mlip needs 'newton on'. Change or remove the newton command");
  }
  if (neighbor->includegroup) {
    error->all(FLERR, "pair_style mlip needs all atoms' neighbours. Remove 'neigh_modify include'");
  }
  const bool is_periodic = domain->xperiodic || domain->yperiodic || domain->zperiodic;
  for (const Member& member : members_) {
    const std::string& option = member.info().isolated_only;
    if (option.empty() || (comm->nprocs == 1 && !is_periodic)) continue;
    error->all(FLERR,
               "pair_style mlip: {} was trained with {}, which is for isolated molecules on one "
               "rank. Use 'boundary f f f' and one rank, or train without that option",
               member.path, option);
  }
  if (direct_member()) check_direct_forces();
  check_size();
  check_exclusions();
  if (comm->me == 0) {
    check_masses();
    check_reference_energies();
  }
  // A hybrid style reads its sub-styles' buffer sizes before pair_coeff has told us ours.
  force->pair->comm_forward = std::max(force->pair->comm_forward, comm_forward);
  force->pair->comm_reverse = std::max(force->pair->comm_reverse, comm_reverse);
  neighbor->add_request(this, NeighConst::REQ_FULL);
  cost_ = {};
  run_ = {};
  chosen_at_ = -1;
  halo_.traffic = {};
}

double PairMLIP::init_one(int i, int j) {
  if (!setflag[i][j]) {
    error->all(FLERR, "pair_style mlip: a NULL type needs another style, under pair_style hybrid");
  }
  return reach_;
}

double PairMLIP::energy_unit() const {
  constexpr double kKilocaloriesPerMole = 23.060547830619026;  // in one eV, by the SI of 2019
  const std::string units = update->unit_style;
  if (units == "metal") return 1;
  if (units == "real") return kKilocaloriesPerMole;
  error->all(FLERR, "pair_style mlip cannot run in 'units {}'. Use 'units metal' or 'units real'",
             units);
}

// Before LAMMPS makes ghosts and lists, which for a cell in the wrong unit would never end.
void PairMLIP::check_size() const {
  constexpr double kMostNeighbors = 10000, kMostImages = 1e5, kBytesPerEdge = 64;
  const double* inverse = domain->h_inv;  // xx, yy, zz, yz, xz, xy
  // With two arguments, hypot would tie a wheel to a newer C library.
  const double per_height[3] = {std::hypot(inverse[0], inverse[5], inverse[4]),
                                std::hypot(inverse[1], inverse[3], 0.0), inverse[2]};
  double images = 1, neighbors = atom->natoms * M_PI / 6;  // if the atoms are evenly spread
  for (int axis = 0; axis < domain->dimension; ++axis) {
    const double spanned = 2 * reach_ * per_height[axis];
    images *= domain->periodicity[axis] ? 1 + spanned : 1;
    neighbors *= domain->periodicity[axis] ? spanned : std::min(spanned, 1.0);
  }
  if (atom->natoms > 0 && (neighbors > kMostNeighbors || images > kMostImages)) {
    error->all(FLERR,
               "pair_style mlip: in this box an atom has about {:.3g} neighbours and {:.3g} images "
               "in reach, and the limits are {} and {}. Are the box and the lattice in Angstrom?",
               neighbors, images, kMostNeighbors, kMostImages);
  }
  const torchmlip::ModelInfo& info = members_[0].info();
  double mapped = 0;
  for (int i = 0; i < atom->nlocal; ++i) mapped += is_mapped(atom->type[i]);
  double share = mapped * (neighbors * kBytesPerEdge + 2 * info.halo_bytes) / info.usable_memory;
  MPI_Allreduce(MPI_IN_PLACE, &share, 1, MPI_DOUBLE, MPI_MAX, world);
  if (share > 1) {
    error->all(FLERR,
               "pair_style mlip needs at least {:.3g} times the memory that a rank's node has. "
               "Spread the atoms over more nodes",
               share);
  }
}

// For a pair potential, excluding frozen pairs only saves time. Here it changes other atoms'
// forces.
void PairMLIP::check_exclusions() const {
  int groups_in_model = 0;
  for (int i = 0; i < atom->nlocal; ++i)
    groups_in_model |= is_mapped(atom->type[i]) * atom->mask[i];
  MPI_Allreduce(MPI_IN_PLACE, &groups_in_model, 1, MPI_INT, MPI_BOR, world);
  // An exclusion from all atoms, which are group 0, takes the other group out as a whole.
  const auto is_in_model = [&](int index) { return groups_in_model & group->bitmask[index]; };
  bool hides_pairs = false;
  for (int k = 0; k < neighbor->nex_type; ++k) {
    hides_pairs |= is_mapped(neighbor->ex1_type[k]) && is_mapped(neighbor->ex2_type[k]);
  }
  for (int k = 0; k < neighbor->nex_group; ++k) {
    const int first = neighbor->ex1_group[k], second = neighbor->ex2_group[k];
    hides_pairs |= first && second && is_in_model(first) && is_in_model(second);
  }
  for (int k = 0; k < neighbor->nex_mol; ++k)
    hides_pairs |= !!is_in_model(neighbor->ex_mol_group[k]);
  if (!hides_pairs || comm->me != 0) return;
  error->warning(FLERR,
                 "'neigh_modify exclude' hides pairs from pair_style mlip. In a many-body model "
                 "that changes the forces on the atoms near them too. Remove it unless you mean "
                 "that; fix setforce alone holds atoms still");
}

// Elements in the wrong order are the one mistake in pair_coeff that would run.
void PairMLIP::check_masses() {
  const torchmlip::ModelInfo& info = members_[0].info();
  for (int type = 1; atom->mass && !warned_of_masses_ && type <= atom->ntypes; ++type) {
    if (!is_mapped(type) || !atom->mass_setflag[type]) continue;
    const auto fits = [&](double mass) { return std::abs(atom->mass[type] / mass - 1) < 0.002; };
    const auto other = std::find_if(info.masses.begin(), info.masses.end(), fits);
    if (other == info.masses.end() || fits(info.masses[members_[0].species_of_type[type]]))
      continue;
    error->warning(
        FLERR,
        "Atom type {} is {} for pair_style mlip, but has the mass of {}. Check the order "
        "of the elements in pair_coeff",
        type, element_of_type_[type], info.elements[other - info.masses.begin()]);
    warned_of_masses_ = true;
  }
}

// Those of all-electron codes are thousands of eV, which some of LAMMPS's formulas cannot take.
void PairMLIP::check_reference_energies() const {
  constexpr double kBeyondBinding = 20, kCoarse = 1e-5;  // eV per atom
  const Member& member = members_[0];
  double largest = 0;
  for (const int species : member.species_of_type) {
    if (species < 0) continue;
    largest = std::max(largest, std::abs(member.info().reference_energies[species]));
  }
  if (!has_references_ || largest < kBeyondBinding) return;
  const auto warn = [&](const std::string& effect) {
    error->warning(FLERR,
                   "The energy holds up to {:.0f} eV per atom of reference energy, so {}. Use "
                   "'pair_style mlip reference_energies no'",
                   largest, effect);
  };
  if (update->whichflag == 2 && largest * update->etol > kCoarse) {
    warn("the relative energy tolerance can end this minimisation early");
  }
  if (!modify->get_fix_by_style("^gcmc").empty() || !modify->get_fix_by_style("^widom").empty()) {
    warn("the Boltzmann factor of an insertion can overflow");
  }
}

// These facts are not known yet in init_style, or can change during a run.
void PairMLIP::check_step() const {
  if (direct_member()) refuse_pressure_output();
  if (num_tally_compute > 0) {
    error->all(FLERR,
               "pair_style mlip has no pair terms for the tally computes. Use compute pe/atom or "
               "stress/atom; under hybrid, 'pair_modify pair mlip compute/tally no' leaves it out");
  }
  if (const int order = hidden_bond_order()) {
    error->all(FLERR,
               "special_bonds hides 1-{} pairs from pair_style mlip, which needs every neighbour. "
               "Use 'special_bonds lj/coul 1 1 1', or 1e-100 for each weight of 0",
               order + 1);
  }
}

// The fewest bonds between two of our atoms whose pair LAMMPS dropped from its lists, or 0.
int PairMLIP::hidden_bond_order() const {
  constexpr int kNone = 4;
  const int* is_listed = neighbor->special_flag;
  if (atom->molecular == Atom::ATOMIC || neighbor->ago > 0) return 0;
  int lowest = kNone;
  for (int order = 3; order >= 1; --order) {
    if (is_listed[order]) continue;
    if (atom->molecular == Atom::TEMPLATE) {
      if (atom->nbonds > 0) lowest = order;
      continue;
    }
    for (int i = 0; i < atom->nlocal; ++i) {
      if (!is_mapped(atom->type[i])) continue;
      const int* counts = atom->nspecial[i];  // cumulative
      for (int k = order == 1 ? 0 : counts[order - 2]; k < counts[order - 1]; ++k) {
        const int j = atom->map(atom->special[i][k]);
        if (j >= 0 && is_mapped(atom->type[j])) lowest = order;
      }
    }
  }
  MPI_Allreduce(MPI_IN_PLACE, &lowest, 1, MPI_INT, MPI_MIN, world);
  return lowest % kNone;
}

}  // namespace LAMMPS_NS
