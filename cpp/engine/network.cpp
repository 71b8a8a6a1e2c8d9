#include "engine/network.h"

#include <cmath>
#include <cstring>
#include <optional>

#include "engine/assembly.h"
#include "engine/instruction_set.h"
#include "engine/sweep.h"

namespace torchmlip {
namespace {

constexpr int64_t kMostSteps = 5000;

double* numbers_of(std::vector<Vector3>& vectors) {
  return reinterpret_cast<double*>(vectors.data());
}

// The arrays that kernels add to and the caller wants: on the host, the caller's own. On a device
// they lie side by side, so that one clear and one download serve all.
class Returned {
 public:
  explicit Returned(Backend& backend) : backend_(backend) {}

  // `target` is where the kernels are to find it. A null `host` is not wanted.
  template <class T>
  void add(T*& target, T* host, int64_t count) {
    target = host;
    if (backend_.is_host() || !host) return;
    pieces_.push_back({&target, host, bytes_, count * sizeof(T)});
    bytes_ += (count * sizeof(T) + 63) / 64 * 64;
  }

  void place() {
    if (backend_.is_host()) return;
    all_ = backend_.workspace().take<char>(bytes_);
    backend_.clear(all_, bytes_);
    for (const Piece& piece : pieces_) {
      const char* first = all_ + piece.offset;
      std::memcpy(piece.target, &first, sizeof(first));
    }
  }

  // It waits for all work.
  void fetch() const {
    if (backend_.is_host()) return;
    const auto* all = static_cast<const char*>(backend_.download(all_, bytes_));
    backend_.wait();
    for (const Piece& piece : pieces_) concatenate({{all + piece.offset, piece.bytes}}, piece.host);
  }

 private:
  struct Piece {
    void *target, *host;
    size_t offset, bytes;
  };

  Backend& backend_;
  std::vector<Piece> pieces_;
  size_t bytes_ = 0;
  char* all_ = nullptr;
};

// Where the kernels are to sum into `results`, which `clear_forces` has sized.
ForceSums sums_in(Results& results, const Wanted& wanted) {
  const auto by_atom = [&](std::vector<double>& x) {
    return wanted.atom_virials ? x.data() : nullptr;
  };
  return {numbers_of(results.forces), wanted.virial ? results.virial.data() : nullptr,
          by_atom(results.center_virials), by_atom(results.neighbor_virials)};
}

template <class T>
class Runner final : public Network {
 public:
  Runner(const Json& plan, Derivation& arrays, int64_t element_count, Backend& backend)
      : backend_(backend) {
    Assembly<T> assembly(plan, arrays, element_count, backend);
    const std::vector<Json>& listed = plan["steps"].items();
    require(!listed.empty() && std::ssize(listed) <= kMostSteps, "there are no steps, or too many");
    std::vector<Signature*> signatures;
    for (size_t index = 0; index < listed.size(); ++index) {
      std::string name = "step " + std::to_string(index);
      name += " (" + within(name, [&] { return listed[index]["type"].text(); }) + ")";
      within(name, [&] { add_step(assembly, listed[index]), listed[index].require_all_read(); });
      while (signatures.size() < assembly.steps.size()) {
        signatures.emplace_back(&assembly.steps[signatures.size()]->signature)->name = name;
      }
    }
    require_whole(assembly.buffers, signatures);
    require(plan["conservative"].flag() || assembly.has_direct_forces, "no step gives the forces");
    const bool conservative = plan["conservative"].flag();
    const int lists = int(assembly.lists.size());
    program_ = {std::move(assembly.constants),
                std::move(assembly.steps),
                assembly.buffers,
                assembly.lists,
                make_schedule(assembly.buffers, signatures, lists, conservative, Repeats::kNone),
                make_schedule(assembly.buffers, signatures, lists, conservative, Repeats::kCheap),
                make_schedule(assembly.buffers, signatures, lists, conservative, Repeats::kAll),
                element_count};
    const bool is_by_element = std::ranges::any_of(signatures, &Signature::depends_on_element);
    order_.emplace(backend, is_by_element ? std::max<int64_t>(512, 96 * element_count) : 0);
    descriptors_ = assembly.descriptors;
    takes_given_ = assembly.takes_given;
    has_extrapolation_ = assembly.has_extrapolation;
  }

  bool has_extrapolation() const override { return has_extrapolation_; }

  void run(const NetworkCall& call, Results& results) override {
    if (!call.exchange && call.owned != call.atoms) {
      throw std::invalid_argument("There are ghosts, but no exchange to fill them.");
    }
    require(!takes_given_ || call.stops_at_edges, "a step wants rows from its caller");
    backend_.workspace().rewind();
    auto bounds = thread_bounds(call.owned, call.offsets, backend_.is_host() ? call.threads : 1);
    System<T> system = system_of(call, int(bounds.size()) - 1);
    results.energies.resize(call.owned);
    clear_forces(results, call.atoms, call.wanted);

    Returned returned(backend_);
    ForceSums sums = sums_in(results, call.wanted);
    returned.add(system.edges.energies, results.energies.data(), call.owned);
    returned.add(sums.forces, sums.forces, 3 * call.atoms);
    returned.add(sums.virial, sums.virial, 9);
    returned.add(sums.center_virials, sums.center_virials, 9 * call.atoms);
    returned.add(sums.neighbor_virials, sums.neighbor_virials, 9 * call.atoms);
    returned.add(system.grad_given, static_cast<T*>(call.grad_given), call.owned * kChannelBlock);
    returned.add(system.edges.grad_vectors, static_cast<T*>(call.grad_vectors),
                 3 * system.edge_count);
    squares_.resize(call.wanted.extrapolation * call.owned * kChannelBlock);
    returned.add(system.extrapolation, squares_.empty() ? nullptr : squares_.data(),
                 std::ssize(squares_));
    returned.place();
    system.forces = sums.forces;
    if (!call.grad_vectors) {
      system.edges.grad_vectors = system.memory.template take<T>(3 * system.edge_count);
    }

    Sweep<T> sweep(program_, system, call, std::move(bounds), *order_);
    sweep.run();
    if (!call.stops_at_edges) sweep.sum_forces(sums);
    returned.fetch();
    results.extrapolation.resize(squares_.size() / kChannelBlock);
    for (size_t atom = 0; atom < results.extrapolation.size(); ++atom) {
      results.extrapolation[atom] = std::sqrt(squares_[atom * kChannelBlock]);
    }
    fetch_descriptors(system, call.wanted, results);
  }

 private:
  // A step that is lost, or reads the wrong buffer, leaves another one unread.
  static void require_whole(const std::vector<Buffer>& buffers,
                            const std::vector<Signature*>& steps) {
    require(std::ranges::any_of(steps, &Signature::adds_energy), "no step gives an energy");
    std::vector<char> is_read(buffers.size());
    for (const Signature* step : steps) {
      for (const Signature::Input& input : step->inputs) is_read[input.buffer] = true;
    }
    for (const Signature* step : steps) {
      if (step->outputs.empty()) continue;
      require(is_read[step->outputs[0]], "no step reads '", buffers[step->outputs[0]].name, "'");
    }
  }

  DeviceEdges edges_of(const NetworkCall& call) const {
    if (call.on_device) return *call.on_device;
    const int64_t count = call.offsets[call.owned];
    const int64_t* offsets = backend_.lend(call.offsets, call.owned + 1);
    return {call.owned,
            count,
            offsets,
            offsets + 1,
            backend_.lend(call.neighbors, count),
            backend_.lend(call.vectors, 3 * count),
            nullptr};
  }

  System<T> system_of(const NetworkCall& call, int threads) const {
    const DeviceEdges edges = edges_of(call);
    int64_t most_edges = 0;
    for (int64_t atom = 0; backend_.is_host() && atom < call.owned; ++atom) {
      most_edges = std::max(most_edges, edges.ends[atom] - edges.offsets[atom]);
    }
    Workspace& memory = backend_.workspace();
    const Kernels<T>& kernels = backend_.kernels().of<T>();
    System<T> system{backend_, kernels,    *kernels.steps, memory,      call.exchange,
                     threads,  call.owned, call.atoms,     edges.slots, most_edges};
    system.edges.element_count = program_.element_count;
    system.edges.offsets = edges.offsets;
    system.ends = system.edges.ends = edges.ends;
    system.neighbors = system.edges.neighbors = edges.neighbors;
    system.edges.true_vectors = edges.vectors;
    system.vectors = system.edges.vectors = memory.take<T>(3 * edges.slots);
    system.energy_weights = backend_.lend(static_cast<const T*>(call.energy_weights), call.owned);
    system.given = backend_.lend(static_cast<const T*>(call.given), call.owned * kChannelBlock);
    for (const DescriptorPart& part : descriptors_)
      system.descriptor_stride += padded(part.channels);
    const bool needs_descriptors = call.wanted.descriptors || call.wanted.extrapolation;
    T* descriptors = memory.take<T>(needs_descriptors * call.owned * system.descriptor_stride);
    if (needs_descriptors) system.descriptors = descriptors;
    return system;
  }

  // Without their padding.
  void fetch_descriptors(const System<T>& system, const Wanted& wanted, Results& results) const {
    results.descriptors.clear();
    results.descriptor_width = 0;
    if (!wanted.descriptors || !system.descriptors) return;
    const auto* rows = static_cast<const T*>(
        backend_.download(system.descriptors, system.owned * system.descriptor_stride * sizeof(T)));
    backend_.wait();
    for (const DescriptorPart& part : descriptors_) results.descriptor_width += part.channels;
    for (int64_t atom = 0; atom < system.owned; ++atom) {
      for (const DescriptorPart& part : descriptors_) {
        const T* first = &rows[atom * system.descriptor_stride + part.first];
        results.descriptors.insert(results.descriptors.end(), first, first + part.channels);
      }
    }
  }

  Backend& backend_;
  Program<T> program_;
  std::optional<AtomOrder> order_;
  std::vector<DescriptorPart> descriptors_;
  bool takes_given_, has_extrapolation_;
  std::vector<T> squares_;  // System::extrapolation, on the host
};

}  // namespace

std::unique_ptr<Network> build_network(const Json& plan, const StoredArrays& arrays,
                                       const std::vector<int64_t>& element_rows, Backend& backend) {
  [[maybe_unused]] const FlushSubnormals flush;
  Derivation derivation(plan, arrays, element_rows);
  const std::string& dtype = plan["dtype"].text();
  const int64_t elements = std::ssize(element_rows);
  if (dtype == "float32")
    return std::make_unique<Runner<float>>(plan, derivation, elements, backend);
  require(dtype == "float64", "the dtype '", dtype, "' is unknown");
  return std::make_unique<Runner<double>>(plan, derivation, elements, backend);
}

void clear_forces(Results& results, int64_t atoms, const Wanted& wanted) {
  results.forces.assign(atoms, {});
  results.virial = {};
  results.center_virials.assign(wanted.atom_virials ? 9 * atoms : 0, 0);
  results.neighbor_virials.assign(results.center_virials.size(), 0);
}

void add_forces(const Edges& edges, const double* grad_vectors, const Wanted& wanted,
                Results& results) {
  EdgeState<double> state{};
  state.offsets = edges.offsets.data();
  state.ends = state.offsets + 1;
  state.neighbors = edges.neighbors.data();
  state.true_vectors = reinterpret_cast<const double*>(edges.vectors.data());
  state.grad_vectors = const_cast<double*>(grad_vectors);  // only read
  baseline_kernel_set().of<double>().steps->sum_forces(state, {0, edges.owned(), nullptr, nullptr},
                                                       sums_in(results, wanted));
}

}  // namespace torchmlip
