// The input commands of pair_style mlip, and the checks before a run.
#include <algorithm>
#include <cstdlib>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "error.h"
#include "force.h"
#include "memory.h"
#include "neighbor.h"
#include "pair_mlip.h"
#include "runtime/loader.h"
#include "update.h"

namespace LAMMPS_NS {

PairMLIP::PairMLIP(LAMMPS* lmp) : Pair(lmp), halo_(lmp, this, row_of_atom_) {
  single_enable = 0;
  restartinfo = 0;
  one_coeff = 1;
  manybody_flag = 1;
  no_virial_fdotr_compute = 1;  // the virial comes from the edge gradients
  centroidstressflag = CENTROID_NOTAVAIL;
}

PairMLIP::~PairMLIP() {
  if (!allocated) return;
  memory->destroy(setflag);
  memory->destroy(cutsq);
}

void PairMLIP::allocate() {
  const int size = atom->ntypes + 1;
  memory->create(setflag, size, size, "pair:setflag");
  memory->create(cutsq, size, size, "pair:cutsq");
  allocated = 1;
}

void PairMLIP::settings(int narg, char** arg) {
  request_ = {};
  if (const char* threads = std::getenv("OMP_NUM_THREADS")) {
    request_.threads = std::max(1, std::atoi(threads));
  }
  for (int i = 0; i < narg; i += 2) {
    const std::string keyword = arg[i];
    if (utils::strmatch(keyword, "\\.ini$")) {
      error->all(FLERR,
                 "'pair_style mlip {}' is the syntax of the MTP package, but this style is "
                 "torchmlip's: name its model file in pair_coeff",
                 keyword);
    }
    if (keyword != "device" && keyword != "threads") {
      error->all(FLERR,
                 "Unknown keyword '{}'. The syntax is 'pair_style mlip [device auto|cpu|cuda] "
                 "[threads N]'; the model file belongs in pair_coeff",
                 keyword);
    }
    if (i + 1 == narg) error->all(FLERR, "pair_style mlip: '{}' needs a value", keyword);
    const std::string value = arg[i + 1];
    if (keyword == "threads") {
      request_.threads = utils::inumeric(FLERR, value, false, lmp);
      if (request_.threads < 1) error->all(FLERR, "pair_style mlip: threads must be 1 or more");
    } else if (value == "auto" || value == "cpu" || value == "cuda") {
      request_.device = value;
    } else {
      error->all(FLERR, "pair_style mlip: device must be auto, cpu or cuda, not '{}'", value);
    }
  }
  model_.reset();  // it was loaded for the old settings
}

void PairMLIP::coeff(int narg, char** arg) {
  if (narg != 3 + atom->ntypes || std::string(arg[0]) != "*" || std::string(arg[1]) != "*") {
    error->all(
        FLERR,
        "pair_style mlip needs 'pair_coeff * * MODEL_FILE' followed by one element, or NULL, "
        "for each of the {} atom types",
        atom->ntypes);
  }
  if (!allocated) allocate();
  load_model(arg[2]);
  map_types(arg + 3);

  const torchmlip::ModelInfo& info = model_->info();
  comm_forward = comm_reverse = std::max<int>(1, (info.halo_bytes + 7) / 8);
  if (comm->me != 0) return;
  std::string types;
  for (int type = 1; type <= atom->ntypes; ++type) {
    types += fmt::format(" {}={}", type, arg[2 + type]);
  }
  utils::logmesg(lmp,
                 "pair_style mlip: {} ({}, {}, cutoff {} Angstrom)\n  types:{}\n"
                 "  device: {}, threads: {}, kernels: {}\n",
                 request_.path, info.architecture, info.dtype, info.reach, types, info.device,
                 request_.threads, info.kernels);
}

// Each rank reads the file. If any fails, all stop with the first failure.
void PairMLIP::load_model(const std::string& name) {
  model_.reset();
  request_.path = utils::get_potential_file_path(name);
  std::string failure;
  if (request_.path.empty()) {
    failure = "Cannot open the model file " + name + ". Check the path in pair_coeff.";
  } else {
    try {
      model_ = torchmlip::load_model(request_);
    } catch (const std::exception& cause) {
      failure = cause.what();
    }
  }
  int failed_rank = model_ ? comm->nprocs : comm->me;
  MPI_Allreduce(MPI_IN_PLACE, &failed_rank, 1, MPI_INT, MPI_MIN, world);
  if (failed_rank == comm->nprocs) return;
  model_.reset();
  int length = static_cast<int>(failure.size());
  MPI_Bcast(&length, 1, MPI_INT, failed_rank, world);
  failure.resize(length);
  MPI_Bcast(failure.data(), length, MPI_CHAR, failed_rank, world);
  error->all(FLERR, "pair_style mlip: {}", failure);
}

void PairMLIP::map_types(char** names) {
  const std::vector<std::string> known = model_->info().elements;
  species_of_type_.assign(atom->ntypes + 1, -1);
  for (int type = 1; type <= atom->ntypes; ++type) {
    const std::string name = names[type - 1];
    if (name == "NULL") continue;
    const auto found = std::find(known.begin(), known.end(), name);
    if (found == known.end()) {
      model_.reset();
      std::string choices;
      for (const std::string& element : known) choices += element + " ";
      error->all(FLERR, "pair_style mlip: {} does not know the element '{}'. Use one of: {}NULL",
                 request_.path, name, choices);
    }
    species_of_type_[type] = static_cast<int>(found - known.begin());
  }
  for (int i = 1; i <= atom->ntypes; ++i) {
    for (int j = i; j <= atom->ntypes; ++j) {
      setflag[i][j] = species_of_type_[i] >= 0 && species_of_type_[j] >= 0;
    }
  }
}

double PairMLIP::energy_unit() const {
  constexpr double kKilocaloriesPerMole = 23.060547830619026;  // in one eV, by the SI of 2019
  const std::string units = update->unit_style;
  if (units == "metal") return 1;
  if (units == "real") return kKilocaloriesPerMole;
  error->all(FLERR, "pair_style mlip cannot run in 'units {}'. Use 'units metal' or 'units real'",
             units);
}

void PairMLIP::init_style() {
  if (!model_) error->all(FLERR, "pair_style mlip needs a pair_coeff command after it");
  per_electronvolt_ = energy_unit();
  if (!force->newton_pair) {
    error->all(FLERR, "pair_style mlip needs 'newton on'. Change or remove the newton command");
  }
  if (neighbor->includegroup) {
    error->all(FLERR, "pair_style mlip needs all atoms' neighbours. Remove 'neigh_modify include'");
  }
  // LAMMPS drops a bonded pair from its lists when both weights are 0, unless kspace needs it.
  for (int order = 1; order <= 3 && atom->nbonds > 0 && !force->kspace; ++order) {
    if (force->special_lj[order] == 0 && force->special_coul[order] == 0) {
      error->all(
          FLERR,
          "special_bonds hides 1-{} pairs from pair_style mlip, which needs every neighbour. "
          "Use 'special_bonds lj/coul 1 1 1', or 1e-100 for each weight of 0",
          order + 1);
    }
  }
  const std::string& option = model_->info().isolated_only;
  if (!option.empty() &&
      (comm->nprocs > 1 || domain->xperiodic || domain->yperiodic || domain->zperiodic)) {
    error->all(FLERR,
               "pair_style mlip: {} was trained with {}, which is for isolated molecules on one "
               "rank. Use 'boundary f f f' and one rank, or train without that option",
               request_.path, option);
  }
  if (!model_->info().conservative) check_direct_forces();
  // A hybrid style reads its sub-styles' buffer sizes before pair_coeff has told us ours.
  force->pair->comm_forward = std::max(force->pair->comm_forward, comm_forward);
  force->pair->comm_reverse = std::max(force->pair->comm_reverse, comm_reverse);
  neighbor->add_request(this, NeighConst::REQ_FULL);
}

double PairMLIP::init_one(int i, int j) {
  if (!setflag[i][j]) {
    error->all(FLERR, "pair_style mlip: a NULL type needs another style, under pair_style hybrid");
  }
  return model_->info().reach;
}

}  // namespace LAMMPS_NS
