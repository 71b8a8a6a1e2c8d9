// torchmlip::halo and torchmlip::all_reduce, with their gradients.
#include "ops/exchange.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/tensor.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <utility>

namespace torchmlip {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

thread_local Exchange* installed_exchange = nullptr;
thread_local at::Tensor known_border;

Exchange& exchange() {
  TORCH_CHECK(installed_exchange, "the gradient of an exchange must run on the engine's thread");
  return *installed_exchange;
}

// Asked of the engine, and sent to the device, once in a scope.
const at::Tensor& border_on(at::Device device) {
  if (!known_border.defined()) known_border = at::tensor(exchange().border(), at::kLong).to(device);
  return known_border;
}

// The rows that travel, on the host: the border's, then the ghosts'. The interior stays where it
// is.
class PackedRows {
 public:
  PackedRows(const at::Tensor& like, int64_t ghost_count) : places(border_on(like.device())) {
    TORCH_CHECK(like.scalar_type() == at::kFloat || like.scalar_type() == at::kDouble,
                "halo takes float32 or float64 rows");
    std::vector<int64_t> shape = like.sizes().vec();
    shape[0] = places.size(0) + ghost_count;
    all_ = at::empty(shape, like.options().device(at::kCPU).pinned_memory(like.is_cuda()));
    border = all_.slice(0, 0, places.size(0));
    ghosts = all_.slice(0, places.size(0));
  }

  Rows rows() const {
    const int64_t width = c10::multiply_integers(all_.sizes().slice(1));
    return {all_.mutable_data_ptr(), width, width, all_.scalar_type() == at::kDouble, true};
  }

  const at::Tensor places;  // of the border among the owned atoms, on the device
  at::Tensor border, ghosts;

 private:
  at::Tensor all_;
};

// Each pass makes one transfer from the device and one back. A CPU runs the same code.
struct Halo : torch::autograd::Function<Halo> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& owned, int64_t atoms) {
    context->saved_data["owned"] = owned.size(0);
    const PackedRows packed(owned, atoms - owned.size(0));
    packed.border.copy_(owned.index_select(0, packed.places));
    exchange().fill_ghosts(packed.rows());

    std::vector<int64_t> shape = owned.sizes().vec();
    shape[0] = atoms;
    const at::Tensor all = at::empty(shape, owned.options());
    all.slice(0, 0, owned.size(0)).copy_(owned);
    all.slice(0, owned.size(0)).copy_(packed.ghosts);
    return all;
  }

  static variable_list backward(AutogradContext* context, const variable_list& incoming) {
    const at::Tensor& all = incoming[0];
    const int64_t owned = context->saved_data["owned"].toInt();
    const PackedRows packed(all, all.size(0) - owned);
    packed.ghosts.copy_(all.slice(0, owned));
    packed.border.zero_();
    exchange().sum_into_owners(packed.rows());
    return {all.slice(0, 0, owned).index_add(0, packed.places, packed.border.to(all.device())),
            at::Tensor()};
  }
};

at::Tensor sum_over_ranks(const at::Tensor& values) {
  const at::Tensor sums = at::empty(values.sizes(), at::kDouble).copy_(values);
  exchange().sum_over_ranks(sums.mutable_data_ptr<double>(), sums.numel());
  return sums.to(values.options());
}

// Each rank differentiates its own atoms' energy only, so the gradient is a sum over ranks too.
struct AllReduce : torch::autograd::Function<AllReduce> {
  static at::Tensor forward(AutogradContext*, const at::Tensor& values) {
    return sum_over_ranks(values);
  }
  static variable_list backward(AutogradContext*, const variable_list& incoming) {
    return {sum_over_ranks(incoming[0])};
  }
};

at::Tensor halo(const at::Tensor& rows, int64_t atoms) {
  if (installed_exchange) return Halo::apply(rows, atoms);
  TORCH_CHECK(rows.size(0) == atoms, "the graph has ghosts, but no engine is there to fill them");
  return rows;
}

at::Tensor all_reduce(const at::Tensor& values) {
  return installed_exchange ? AllReduce::apply(values) : values;
}

}  // namespace

Exchange* current_exchange() { return installed_exchange; }

ExchangeScope::ExchangeScope(Exchange* exchange)
    : outer_(std::exchange(installed_exchange, exchange)) {}

ExchangeScope::~ExchangeScope() {
  installed_exchange = outer_;
  known_border.reset();
}

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // Conservative alias analysis stops TorchScript from merging, moving or dropping an exchange.
  constexpr auto kKeepInOrder = c10::AliasAnalysisKind::CONSERVATIVE;
  library.def(torch::schema("halo(Tensor rows, int atoms) -> Tensor", kKeepInOrder), halo);
  library.def(torch::schema("all_reduce(Tensor values) -> Tensor", kKeepInOrder), all_reduce);
}

}  // namespace torchmlip
