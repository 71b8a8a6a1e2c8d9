// The engine's interface for MD codes: C++17, without torch. docs/embedding.md has an example.
// Units are eV and Angstrom. Failures throw std::exception, with a message meant for the user.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#pragma GCC visibility push(default)
namespace torchmlip {

using Vector3 = std::array<double, 3>;
using Cell = std::array<Vector3, 3>;  // a lattice vector in each row

// The edges of the owned atoms, which come before the ghosts. Each pair is listed from both ends,
// and each periodic image is an edge of its own.
struct Edges {
  std::vector<int64_t> offsets{
      0};                          // [owned + 1]; atom a has the edges offsets[a] .. offsets[a + 1]
  std::vector<int64_t> neighbors;  // [edges]
  std::vector<Vector3> vectors;    // [edges], the neighbour's position minus the centre's

  int64_t owned() const { return static_cast<int64_t>(offsets.size()) - 1; }
  void clear() { offsets.assign(1, 0), neighbors.clear(), vectors.clear(); }
  void add(int64_t neighbor, const Vector3& vector) {
    neighbors.push_back(neighbor);
    vectors.push_back(vector);
  }
  void finish_atom() { offsets.push_back(static_cast<int64_t>(neighbors.size())); }
};

// For a code without a neighbour list of its own. It keeps candidates while the atoms move little.
class NeighborList {
 public:
  NeighborList();
  ~NeighborList();
  // Positions need not be wrapped. The result holds until the next call.
  const Edges& update(const Vector3* positions, int64_t atoms, const Cell& cell,
                      const std::array<bool, 3>& periodic, double reach);
  int64_t searches() const;
  void set_threads(int threads);  // as for a Model

 private:
  struct Candidates;
  std::unique_ptr<Candidates> candidates_;
};

// Rows of features, one for each atom: the owned atoms first, then the ghosts.
struct Rows {
  void* data;
  int64_t width;   // numbers in a row
  int64_t stride;  // numbers from one row to the next
  bool is_double;
  bool is_packed = false;  // of the owned atoms, only those of Exchange::border() have a row
};

// What a code with ghosts supplies. Every rank makes the same calls in the same order, also a rank
// without atoms.
class Exchange {
 public:
  virtual ~Exchange() = default;
  // The owned atoms that have a ghost anywhere, in the order of packed rows.
  virtual std::vector<int64_t> border() = 0;
  // Overwrites each ghost's row with its owner's.
  virtual void fill_ghosts(const Rows& rows) = 0;
  // Adds each ghost's row to its owner's. The ghosts' rows are left unspecified.
  virtual void sum_into_owners(const Rows& rows) = 0;
  virtual void sum_over_ranks(double* values, int64_t count) = 0;
};

struct ModelInfo {
  std::string architecture;
  std::string dtype;
  size_t fingerprint = 0;  // equal for copies of one file
  std::vector<std::string> elements;
  std::vector<double> masses;              // by element, in dalton
  std::vector<double> reference_energies;  // by element; they are a part of Results::energies
  std::vector<double> shortest_distances;  // [elements, elements], in training; 0 if unknown
  std::vector<double> trained_densities;   // the lowest, the highest and the highest mean, or none
  double cutoff = 1;                       // of the local density
  std::vector<std::string> cautions;       // what its users must be told
  double reach = 0;                        // the model needs every edge shorter than this
  int64_t halo_bytes = 0;                  // of the widest row that it exchanges, as a hint
  bool conservative = true;                // if not, the virials lack the network's forces
  std::string isolated_only;  // the option, if any, that rules out periodic cells and ranks
  bool on_gpu = false;
  int threads = 1;
  int64_t usable_memory = 0;  // bytes
  std::string device;
  std::string kernels;                   // the instruction set, or what stands in for our kernels
  std::string runner;                    // "engine" or "torchscript"
  std::vector<std::string> passed_over;  // each GPU that is there and not used, and why
  bool has_extrapolation = false;
};

// Energies and forces are always computed.
struct Wanted {
  bool virial = false;
  bool atom_virials = false;
  bool descriptors = false;
  bool extrapolation = false;  // needs ModelInfo::has_extrapolation
};

// Reuse one from step to step, to keep its memory.
struct Results {
  std::vector<double> energies;  // [owned]
  std::vector<Vector3> forces;   // [owned + ghosts]; add the ghosts' to their owners'
  // The sum over edges of vector[a] * dE/d vector[b], at 3 a + b: the stress times the volume.
  std::array<double, 9> virial{};
  // [owned + ghosts, 9]: the same sum over the edges that start at an atom, and that end at it.
  std::vector<double> center_virials, neighbor_virials;
  std::vector<double> descriptors;  // [owned, descriptor_width], unchanged by rotations
  int64_t descriptor_width = 0;
  std::vector<double> extrapolation;  // [owned], about 1 at the edge of the training data
};

// Calls from several threads take turns.
class Model {
 public:
  virtual ~Model() = default;
  virtual const ModelInfo& info() const = 0;

  // `species` are indices into ModelInfo::elements, for the owned atoms and the ghosts. No edge may
  // be longer than ModelInfo::reach. Without ghosts `exchange` may be null.
  virtual void evaluate(const Edges& edges, const std::vector<int64_t>& species, Results& results,
                        const Wanted& wanted = {}, Exchange* exchange = nullptr) = 0;

  // Tables are built for the elements that a call meets. This builds them now, and for good, which
  // a code with several ranks or with changing elements should do.
  virtual void prepare_for(const std::vector<int64_t>& species) = 0;

  // 0 leaves the choice to OpenMP. No more are used than this process has cores.
  virtual void set_threads(int threads) = 0;

  // The index of each symbol, such as "Si".
  std::vector<int64_t> species_of(const std::vector<std::string>& symbols) const;
};

// Opens a model file, on one thread.
std::unique_ptr<Model> open_model(const std::string& path);

}  // namespace torchmlip
#pragma GCC visibility pop
