#include "compatibility.h"

#include <mpi.h>

#include <cmath>

#include "atom.h"
#include "domain.h"
#include "force.h"
#include "library.h"
#include "pair.h"
#include "update.h"

namespace LAMMPS_NS {
namespace {

#ifdef MLIP_WITHOUT_MPI
constexpr int kCommunicatorBytes = 0;
#else
constexpr int kCommunicatorBytes = sizeof(MPI_Comm);
#endif

// MPI libraries fall into two families, whose handles differ in size.
std::string mpi_family(int communicator_bytes) {
  if (communicator_bytes == 0) return "no MPI";
  return communicator_bytes == sizeof(int) ? "an MPICH-like MPI" : "Open MPI";
}

std::string integer_sizes(int tag_bytes, int big_bytes) {
  return std::to_string(8 * tag_bytes) + "-bit atom IDs and " + std::to_string(8 * big_bytes) +
         "-bit counts";
}

// LAMMPS's constructor writes its defaults, and we read them where our headers say that they are.
class PairProbe final : Pair {
 public:
  explicit PairProbe(LAMMPS* lmp) : Pair(lmp) { --instance_total; }  // restart files hold the count

  bool has_defaults() const {
    return single_enable == 1 && restartinfo == 1 && reinitflag == 1 &&
           centroidstressflag == CENTROID_SAME && ncoultablebits == 12 && compute_flag == 1 &&
           tabinner == std::sqrt(2.0);
  }

 private:
  void compute(int, int) override {}
  void settings(int, char**) override {}
  void coeff(int, char**) override {}
  [[maybe_unused]] char room_[1024];  // LAMMPS's Pair may be larger than ours
};

// Members move even between the updates of one version, which the C interface does not tell apart.
bool has_our_layout(LAMMPS* lmp) {
  const auto is_at = [&](const char* name, const void* place) {
    return lammps_extract_global(lmp, name) == place;
  };
  return is_at("nlocal", &lmp->atom->nlocal) && is_at("ntypes", &lmp->atom->ntypes) &&
         is_at("ntimestep", &lmp->update->ntimestep) && is_at("boxlo", lmp->domain->boxlo) &&
         is_at("special_lj", lmp->force->special_lj) && PairProbe(lmp).has_defaults();
}

}  // namespace

std::string mismatch_with(void* lammps) {
  const std::string built_and_found[][2] = {
      {"LAMMPS " + std::to_string(MLIP_LAMMPS_VERSION),
       "LAMMPS " + std::to_string(lammps_version(lammps))},
      {mpi_family(kCommunicatorBytes), mpi_family(lammps_config_has_mpi_support())},
      {integer_sizes(sizeof(tagint), sizeof(bigint)),
       integer_sizes(lammps_extract_setting(lammps, "tagint"),
                     lammps_extract_setting(lammps, "bigint"))}};
  for (const auto& [built, found] : built_and_found) {
    if (built != found) return "It was built for " + built + ", and this program has " + found;
  }
  if (has_our_layout(static_cast<LAMMPS*>(lammps))) return "";
  return "It was built with the headers of another update of this LAMMPS version";
}

}  // namespace LAMMPS_NS
