// The input commands of pair_style mlip.
#include <algorithm>
#include <cstdlib>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "force.h"
#include "memory.h"
#include "pair_mlip.h"
#include "ranks.h"
#include "runtime/loader.h"

namespace LAMMPS_NS {
namespace {

torchmlip::ModelRequest default_request() {
  torchmlip::ModelRequest request;
  if (const char* threads = std::getenv("OMP_NUM_THREADS")) {
    request.threads = std::max(1, std::atoi(threads));
  }
  return request;
}

}  // namespace

PairMLIP::PairMLIP(LAMMPS* lmp)
    : Pair(lmp), request_(default_request()), halo_(lmp, this, row_of_atom_) {
  single_enable = 0;
  restartinfo = 0;
  one_coeff = 1;
  manybody_flag = 1;
  no_virial_fdotr_compute = 1;  // the virial comes from the edge gradients
  centroidstressflag = CENTROID_AVAIL;
  pvector = deviation_summary_.data();
}

PairMLIP::~PairMLIP() {
  if (!allocated) return;
  memory->destroy(setflag);
  memory->destroy(cutsq);
}

void PairMLIP::settings(int narg, char** arg) {
  request_ = default_request();
  has_references_ = true;
  for (int i = 0; i < narg; i += 2) {
    const std::string keyword = arg[i];
    if (utils::strmatch(keyword, "\\.ini$")) {
      error->all(FLERR,
                 "'pair_style mlip {}' is the syntax of the MTP package, but this style is "
                 "torchmlip's: name its model file in pair_coeff",
                 keyword);
    }
    if (keyword != "device" && keyword != "threads" && keyword != "reference_energies" &&
        keyword != "runner") {
      error->all(FLERR,
                 "Unknown keyword '{}'. The syntax is 'pair_style mlip [device auto|cpu|cuda] "
                 "[threads N] [reference_energies yes|no] [runner auto|engine|torchscript]'; the "
                 "model file belongs in pair_coeff",
                 keyword);
    }
    if (i + 1 == narg) error->all(FLERR, "pair_style mlip: '{}' needs a value", keyword);
    const std::string value = arg[i + 1];
    if (keyword == "threads") {
      request_.threads = utils::inumeric(FLERR, value, false, lmp);
      if (request_.threads < 1) error->all(FLERR, "pair_style mlip: threads must be 1 or more");
    } else if (keyword == "reference_energies") {
      has_references_ = utils::logical(FLERR, value, false, lmp);
    } else if (keyword == "runner") {
      if (value != "auto" && value != "engine" && value != "torchscript") {
        error->all(FLERR, "pair_style mlip: runner must be auto, engine or torchscript, not '{}'",
                   value);
      }
      request_.runner = value;
    } else if (value == "auto" || value == "cpu" || value == "cuda") {
      request_.device = value;
    } else {
      error->all(FLERR, "pair_style mlip: device must be auto, cpu or cuda, not '{}'", value);
    }
  }
  if (!members_.empty()) load_members();  // as in other styles, the coefficients stay
}

void PairMLIP::coeff(int narg, char** arg) {
  const int types = atom->ntypes;
  if (narg < 3 + types || std::string(arg[0]) != "*" || std::string(arg[1]) != "*") {
    error->all(
        FLERR,
        "pair_style mlip needs 'pair_coeff * * MODEL_FILE' followed by one element, or NULL, "
        "for each of the {} atom types",
        types);
  }
  if (!allocated) {
    memory->create(setflag, types + 1, types + 1, "pair:setflag");
    memory->create(cutsq, types + 1, types + 1, "pair:cutsq");
    std::fill_n(setflag[0], (types + 1) * (types + 1), 0);
    allocated = 1;
  }
  files_.assign(arg + 2, arg + narg - types);
  element_of_type_.assign(arg + narg - types - 1, arg + narg);
  load_members();
  for (int i = 1; i <= types; ++i) {
    for (int j = i; j <= types; ++j) setflag[i][j] = is_mapped(i) && is_mapped(j);
  }
  set_missing_masses();
}

// After a failure there are no members, so a caller that catches it cannot run a mixture.
void PairMLIP::load_members() {
  members_.clear();
  request_.node_rank = rank_on_node(world);
  std::vector<Member> loaded;
  for (const std::string& name : files_) loaded.push_back(load_member(name));
  members_ = std::move(loaded);
  choose_edge_builder();

  reach_ = 0;
  int64_t bytes = 3 * sizeof(double) * members_.size();  // of the members' forces
  for (const Member& member : members_) {
    reach_ = std::max(reach_, member.info().reach);
    bytes = std::max(bytes, member.info().halo_bytes);
  }
  comm_forward = comm_reverse = static_cast<int>((bytes + 7) / 8);
  nextra = members_.size() > 1 ? deviation_summary_.size() : 0;
  warned_of_masses_ = false;
  warned_severity_ = {};
  if (comm->me == 0) log_members();
}

// Each rank reads the file. If any fails, all stop with the first failure.
PairMLIP::Member PairMLIP::load_member(const std::string& name) const {
  torchmlip::ModelRequest request = request_;
  request.path = utils::get_potential_file_path(name);
  Member member{request.path, nullptr, {}, {}};
  std::string failure;
  if (request.path.empty() && name != files_[0] && utils::strmatch(name, "^[A-Z][A-Za-z]*$")) {
    failure = fmt::format("pair_coeff has more elements than the {} atom types. Give one for each",
                          atom->ntypes);
  } else if (request.path.empty()) {
    failure = "Cannot open the model file " + name + ". Check the path in pair_coeff.";
  } else {
    try {
      member.model = torchmlip::load_model(request);
    } catch (const std::exception& cause) {
      failure = cause.what();
    }
  }
  stop_if_any_failed(failure);
  if (!is_same_on_all_ranks(world, member.info().fingerprint)) {
    error->all(FLERR, "pair_style mlip: {} differs between ranks. Copy one file to all nodes",
               name);
  }
  review_gpus(member);
  member.species_of_type = map_types(member);
  std::vector<int64_t> in_use;
  for (const int species : member.species_of_type) {
    if (species >= 0) in_use.push_back(species);
  }
  try {
    member.model->prepare_for(in_use);
  } catch (const std::exception& cause) {
    failure = cause.what();
  }
  stop_if_any_failed(failure);
  return member;
}

void PairMLIP::stop_if_any_failed(const std::string& own_failure) const {
  const std::string failure = text_of_lowest(world, own_failure.empty(), own_failure);
  if (!failure.empty()) error->all(FLERR, "pair_style mlip: {}", failure);
}

std::vector<int> PairMLIP::map_types(const Member& member) const {
  const std::vector<std::string>& known = member.info().elements;
  std::vector<int> species_of_type(atom->ntypes + 1, -1);
  for (int type = 1; type <= atom->ntypes; ++type) {
    const std::string& name = element_of_type_[type];
    if (name == "NULL") continue;
    const auto found = std::find(known.begin(), known.end(), name);
    if (found == known.end()) {
      std::string choices;
      for (const std::string& element : known) choices += element + " ";
      error->all(FLERR,
                 "pair_style mlip: {} does not know the element '{}'. Use one of: {}NULL, for each "
                 "of the {} atom types",
                 member.path, name, choices, atom->ntypes);
    }
    species_of_type[type] = static_cast<int>(found - known.begin());
  }
  return species_of_type;
}

// An input written for pair_style eam has no mass commands.
void PairMLIP::set_missing_masses() {
  std::string masses;
  for (int type = 1; atom->mass && type <= atom->ntypes; ++type) {
    if (!is_mapped(type) || atom->mass_setflag[type]) continue;
    atom->set_mass(FLERR, type, members_[0].info().masses[members_[0].species_of_type[type]]);
    masses += fmt::format(" {}={}", type, atom->mass[type]);
  }
  if (comm->me == 0 && !masses.empty()) utils::logmesg(lmp, "  masses set:{}\n", masses);
}

void PairMLIP::log_members() const {
  for (const Member& member : members_) {
    const torchmlip::ModelInfo& info = member.info();
    for (const std::string& caution : info.cautions) {
      error->warning(FLERR, "{}: {}", member.path, caution);
    }
    utils::logmesg(lmp, "pair_style mlip: {} ({}, {}, cutoff {} Angstrom), runner {}\n",
                   member.path, info.architecture, info.dtype, info.reach, info.runner);
  }
  std::string types;
  for (int type = 1; type <= atom->ntypes; ++type) {
    types += fmt::format(" {}={}", type, element_of_type_[type]);
  }
  const torchmlip::ModelInfo& info = members_[0].info();
  utils::logmesg(lmp, "  types:{}\n  device: {} for node-local rank {}, threads: {}, kernels: {}\n",
                 types, info.device, request_.node_rank, info.threads, info.kernels);
  if (info.threads < request_.threads) {
    error->warning(FLERR,
                   "pair_style mlip uses {} of the {} threads, since this rank may run on no more "
                   "cores. Check the launcher's binding and the job's CPU limit",
                   info.threads, request_.threads);
  }
}

}  // namespace LAMMPS_NS
